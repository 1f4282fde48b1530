"""The impedance along a line, as a time-domain reflectometer would show it."""

from dataclasses import dataclass, replace

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics import Scattering

FEWEST_POINTS = 10
_WIDEST_GAP = 0.25
"""Of the highest frequency: the most that may be missing below the band."""
_GAP_TURNS, _STEP_TURNS = 0.3, 0.4
"""The turns of an echo's phase that the gap below the band, and a step within it, may hide."""
_EARLY = 0.03
"""The greatest reflection that may seem to arrive before the step, which is 3 ohms in 50."""
_FAINT = 0.05
"""An S-parameter much smaller than this has no say in the delay."""
_SAMPLES = 8
"""Times as many samples in time as the band gives."""


@dataclass(frozen=True)
class Profile:
    """What a step that enters a port meets.

    Attributes:
        times: (t,) in seconds since the step entered, so there and back.
        ohms: (t,) the impedance at each; infinite where all is reflected.
        rise: The step's rise time from 10 to 90 %, in seconds. Anything shorter is blurred.
    """

    times: Array
    ohms: Array
    rise: float


def impedance_profile(result: Scattering, port: int) -> Profile:
    """Z = R (1 + ρ) / (1 - ρ) of the step response ρ, by scikit-rf and extrapolated to 0 Hz.

    Args:
        result: At evenly spaced frequencies.
        port: Its index, from 0. The other ports end in their references.

    Raises:
        LmorError: If the frequencies cannot give one. The message says which would.
    """
    f, resistance = result.frequencies, result.references[port]
    delay = _check_frequencies(result, port)
    reflection = result.s[:, port, port, None, None]
    alone = replace(result, s=reflection, references=np.array([resistance]), names=())
    network = alone.network().extrapolate_to_dc()
    times, step = network.step_response(window="hamming", pad=(_SAMPLES - 1) * len(network))
    # The window spreads an echo over this time to either side.
    spread = 1 / f[-1]
    early = step[times < -spread]
    if np.abs(early).max() > _EARLY:
        raise LmorError(
            "these frequencies give an echo before the step; start the band lower, or give more "
            "points"
        )
    step = step - early[-1]
    # Until the last echo that shows, and at least until that of the far end.
    lag = 2 * _SAMPLES
    moving = times[lag:][np.abs(step[lag:] - step[:-lag]) > max(0.02 * np.ptp(step), 0.002)]
    end = min(max(1.3 * delay, moving.max(initial=0)), 3 * delay + spread) + 2 * spread
    shown = (times >= -spread) & (times <= end)
    with np.errstate(divide="ignore"):
        ohms = resistance * np.maximum(1 + step[shown], 0) / np.maximum(1 - step[shown], 0)
    return Profile(times[shown], ohms, 0.9 * spread)


def _check_frequencies(result: Scattering, port: int) -> float:
    """Refuse those that miss the echoes. Returns the time that these take, in seconds."""
    f = result.frequencies
    if len(f) < FEWEST_POINTS:
        raise LmorError(f"it takes at least {FEWEST_POINTS} points")
    through = np.delete(result.s[:, :, port], port, axis=1)
    delays = [_delay(result.s[:, port, port], f), *(2 * _delay(each, f) for each in through.T)]
    delay = max(*delays, 1e-3 / f[-1])
    if (f[1] - f[0]) * delay > _STEP_TURNS:
        raise LmorError(f"the line is too long for {len(f)} points; give more")
    if f[0] > (lowest := min(_WIDEST_GAP * f[-1], _GAP_TURNS / delay)):
        advice = float(f"{lowest / 3e6:.1g}")
        raise LmorError(f"the band starts too high; start it near {advice:g} MHz")
    return delay


def _delay(s: Array, frequencies: Array) -> float:
    """The root mean square of an S-parameter's delays, from how fast it turns."""
    size = np.sqrt(np.mean(np.abs(s) ** 2))
    chord = np.sqrt(np.mean(np.abs(np.diff(s)) ** 2)) / max(size, _FAINT)
    return float(np.arcsin(min(chord / 2, 1)) / np.pi / (frequencies[1] - frequencies[0]))
