"""Following one mode over the band, by interpolation between as few eigenproblems as it takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from numpy.polynomial.chebyshev import chebfit, chebval

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.physics.modes.cross_section import CrossSection
from lmor_fenicsx.physics.modes.eigenmodes import leading_modes
from lmor_fenicsx.physics.modes.guided_mode import GuidedMode, abscissa, wave_number
from lmor_fenicsx.physics.ports import ComputedWavePort

_MOST_SAMPLES = 65

_LEAST_GAP = 1e-3
"""Two modes are degenerate if their β² differ by less than this share of the filling's k² ε μ."""

_LEAST_CURRENT = 0.1
"""A line of the impedance Z in a vacuum has the `CrossSection.current` `sqrt(377 Ω / Z)`."""


@dataclass(frozen=True, eq=False)
class TrackedMode:
    """What a port's terms are made of.

    Attributes:
        mode: Its dependence on the frequency.
        dofs: (n,) as in `CrossSection`.
        patterns: (n, patterns) an orthonormal basis for w over the band.
        has_normal_field: Whether E has a part along the guide.
        has_curl: Whether H has a part along the guide.
    """

    mode: GuidedMode
    dofs: Array
    patterns: Array
    has_normal_field: bool
    has_curl: bool


@dataclass(frozen=True, eq=False)
class _Sample:
    """The mode at one frequency: β², `∫ e · w / μ ds`, w of norm 1, and φ."""

    frequency: float
    square: float
    power: float
    w: Array
    phi: Array


def track(section: CrossSection, port: ComputedWavePort, band: Range) -> TrackedMode:
    """Sample the mode, and compress its patterns to the fewest that reach the port's `tol`."""
    if len(section.dofs) < port.mode:
        raise LmorError(
            f"The port on the facets {port.tag} has {len(section.dofs)} unknowns outside its "
            f"metal, too few for mode {port.mode}. Check `metal`, or refine the mesh."
        )
    samples, M = _samples(section, port, band), section.magnetic
    w = np.column_stack([each.w for each in samples])
    phi = np.column_stack([each.phi for each in samples])
    gradients = scipy.sparse.linalg.splu(M.tocsc()).solve(section.magnetic_gradient @ phi)
    patterns = _compressed(w, M, port.tol)
    coordinates = patterns.T @ (M @ w)
    # Rescaled so that what the compression leaves out excites other modes only.
    powers = np.array([each.power for each in samples])
    coordinates *= powers / _products(w - gradients, M, patterns @ coordinates)
    table = np.column_stack([[each.square for each in samples], powers, coordinates.T])
    k = np.array([wave_number(each.frequency) for each in samples])
    curls = _products(w, section.curl, w) / (k**2 * _products(w, section.electric, w))
    return TrackedMode(
        GuidedMode(band, _series(samples, table, band)),
        section.dofs,
        patterns,
        bool(_products(gradients, M, gradients).max() > port.tol**2),
        bool(curls.max() > port.tol**2),
    )


def _samples(section: CrossSection, port: ComputedWavePort, band: Range) -> list[_Sample]:
    """The mode at Chebyshev points, falling. They double until the old ones predict the new."""
    ends = [_sample(section, port, f) for f in sorted({band.low, band.high})]
    top = ends[-1]
    # From one start, Krylov's method may find only one mode of an exactly degenerate pair.
    if abs(_sample(section, port, band.high, seed=1).w @ section.magnetic @ top.w) < 1 - 1e-6:
        raise _degenerate(port, band.high)
    current = section.current @ top.w
    lead = float(current if abs(current) > _LEAST_CURRENT else section.moment @ top.w)
    samples = [_signed(top, -lead if port.reverse else lead), *ends[:-1]]
    while 1 < len(samples) < _MOST_SAMPLES:
        angles = np.pi * (np.arange(len(samples) - 1) + 0.5) / (len(samples) - 1)
        squares = band.low**2 + (band.high**2 - band.low**2) * (1 + np.cos(angles)) / 2
        samples += [_sample(section, port, f) for f in np.sqrt(squares)]
        samples.sort(key=lambda each: -each.frequency)
        for k in range(1, len(samples)):
            overlap = float(samples[k].w @ section.magnetic @ samples[k - 1].w)
            samples[k] = _signed(samples[k], overlap)
        if _misfit(samples[::2], samples[1::2], section.magnetic, band) <= port.tol:
            return samples
    if len(samples) == 1:
        return samples
    raise LmorError(
        f"Mode {port.mode} of the port on the facets {port.tag} does not vary smoothly over the "
        "band, as happens where it crosses another mode. Split the band, or raise the port's `tol`."
    )


def _sample(
    section: CrossSection, port: ComputedWavePort, frequency: float, seed: int = 0
) -> _Sample:
    k, index = wave_number(frequency), port.mode - 1
    values, w, phi = leading_modes(section, k, min(port.mode + 1, len(section.dofs)), seed)
    value, w, phi = values[index], w[:, index], phi[:, index]
    if value.real <= 0:
        raise LmorError(
            f"Mode {port.mode} of the port on the facets {port.tag} does not travel at "
            f"{frequency:.4g} Hz; stay above its cutoff, {_cutoff(section, port, frequency):.4g} "
            "Hz. If that is too high, check `unit`, and that `metal` names the right conductors."
        )
    if (abs(np.delete(values, index) - value) < _LEAST_GAP * section.index_square).any():
        raise _degenerate(port, frequency)
    power = 1 - k**2 * (phi @ section.normal @ phi)
    if power <= 0 or abs(value.imag) > _LEAST_GAP * section.index_square / 2:
        raise LmorError(
            f"Mode {port.mode} of the port on the facets {port.tag} carries no power forwards at "
            f"{frequency:.4g} Hz; raise the band's low end, or choose another mode."
        )
    return _Sample(frequency, k**2 * value.real, power, w, phi)


def _cutoff(section: CrossSection, port: ComputedWavePort, below: float) -> float:
    def square(frequency: float) -> float:
        values = leading_modes(section, wave_number(frequency), port.mode)[0]
        return values[-1].real * frequency**2

    above = 4 * below
    while square(above) <= 0:
        below, above = above, 4 * above
    # Round-off may put `below` on either side of a cutoff that it meets.
    return scipy.optimize.brentq(square, 0.99 * below, above, rtol=1e-5)


def _degenerate(port: ComputedWavePort, frequency: float) -> LmorError:
    return LmorError(
        f"Mode {port.mode} of the port on the facets {port.tag} is degenerate at {frequency:.4g} "
        "Hz: another has the same propagation constant, as in a square or round guide, or on a "
        "line of several conductors. Give the pattern to a WavePort, cut the model along a plane "
        "of symmetry, or use a LumpedPort for each conductor."
    )


def _signed(sample: _Sample, sign: float) -> _Sample:
    return replace(sample, w=-sample.w, phi=-sample.phi) if sign < 0 else sample


def _series(samples: list[_Sample], table: Array, band: Range) -> Array:
    """The Chebyshev coefficients that interpolate a table with a row for each sample."""
    return chebfit([abscissa(band, each.frequency) for each in samples], table, len(samples) - 1)


def _misfit(known: list[_Sample], new: list[_Sample], M: Any, band: Range) -> float:
    """The largest relative error with which some samples predict others."""
    old, exact = (np.array([np.r_[s.square, s.power, s.w] for s in part]) for part in (known, new))
    points = [abscissa(band, each.frequency) for each in new]
    errors = chebval(points, _series(known, old, band)) - exact.T
    patterns = np.sqrt(_products(errors[2:], M, errors[2:]).max())
    return max(patterns, abs(errors[:2] / exact.T[:2]).max())


def _compressed(w: Array, M: Any, tol: float) -> Array:
    """The fewest leading singular vectors in M's product that leave at most `tol` of any column."""
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(w.T @ (M @ w)))
    left = np.cumsum((values * vectors**2)[:, ::-1], axis=1)[:, ::-1].max(axis=0)
    count = np.count_nonzero(left > tol**2)
    vectors = vectors[:, :count] * np.where(vectors[0, :count] < 0, -1, 1)
    return w @ vectors / np.sqrt(values[:count])


def _products(u: Array, M: Any, v: Array) -> Array:
    """`uᵀ M v`, column by column."""
    return np.sum(u * (M @ v), axis=0)
