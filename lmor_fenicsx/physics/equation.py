"""What the ready-made forms return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl

from lmor_fenicsx.checks import is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.parameters import Parameters, Range, Theta
from lmor_fenicsx.physics.laws import dispersion
from lmor_fenicsx.physics.modes.guided_mode import GuidedMode
from lmor_fenicsx.physics.ports import ComputedWavePort, Port, port_output

type Terms = list[tuple[Theta | float, ufl.Form]]


@dataclass(frozen=True, eq=False)
class Equation:
    """Arguments of `LocalizedProblem`, to be passed one by one or as `**equation`.

    Attributes:
        a: `(theta, form)` terms. Each form is real, symmetric and positive semi-definite.
        L: `(theta, form)` terms.
        product: The inner product for errors; None is the energy of `a`.
        outputs: Linear forms by name.
        parameters: The ranges of what the thetas read.
        ports: In the order of their numbers, which start at 1.
        lowest_frequency: In hertz. Below it, round-off would spoil the field.
        modes: By port number, the mode of each `ComputedWavePort`.
    """

    a: Terms
    L: Terms
    product: ufl.Form | None
    outputs: dict[str, ufl.Form]
    parameters: dict[str, Range]
    ports: tuple[Port, ...] = ()
    lowest_frequency: float = 0.0
    modes: Mapping[int, GuidedMode] = field(default_factory=dict)

    def keys(self) -> tuple[str, ...]:
        """The names that `**equation` passes."""
        return "a", "L", "product", "outputs", "parameters"

    def __getitem__(self, name: str) -> Any:
        """An argument by its name."""
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)

    def excitation(self, frequency: float, port: int) -> Mapping[str, float]:
        """The parameters at which the port of this number is driven; 0 stands for the current."""
        chosen = {"port": port} if "port" in self.parameters else {}
        return {"frequency": frequency, **chosen}

    def wave_weights(self, frequency: float, port: int) -> dict[str, float]:
        """By output, the factors that give the sum of the waves into and out of this port."""
        return wave_weights(self.ports, self.modes, frequency, port)


def wave_weights(
    ports: Sequence[Port], modes: Mapping[int, GuidedMode], frequency: float, number: int
) -> dict[str, float]:
    """By output, the factors of a port's forms in its load, and in the sum of its two waves."""
    port = ports[number - 1]
    if not isinstance(port, ComputedWavePort):
        return {port_output(number): dispersion(port.cutoff, frequency) ** 0.5}
    weights = modes[number].weights(frequency).tolist()
    return {port_output(number, k): weight for k, weight in enumerate(weights, start=1)}


def harmonic_terms(
    ratio: Callable[[Parameters], float],
    stiffness: ufl.Form,
    inertia: ufl.Form,
    loss: ufl.Form | None = None,
    damping: Sequence[ufl.Form] = (),
) -> Terms:
    """`stiffness − r² inertia + i r² loss + i r Σ damping`, for a wave at the frequency `r · top`.

    The forms hold the top frequency, so that the thetas are of size one.
    """
    terms: Terms = [(1.0, stiffness), (lambda p: -(ratio(p) ** 2), inertia)]
    if loss is not None:
        terms.append((lambda p: 1j * ratio(p) ** 2, loss))
    if damping:
        terms.append((lambda p: 1j * ratio(p), sum(damping)))
    return terms


def positive_sum(terms: Terms) -> ufl.Form:
    """A wave problem's product: its terms at the top of the band, all counted positive."""
    return sum(form for _, form in terms)


def read_band(band: Any) -> Range:
    """A range of frequencies from a `Range`, a pair or one number."""
    ends = (band.low, band.high) if isinstance(band, Range) else band
    ends = ends if isinstance(ends, tuple | list) else (ends, ends)
    if len(ends) != 2 or not all(map(is_positive, ends)):
        raise LmorError(
            f"`band` is {band!r}; pass frequencies above 0 in hertz: (lowest, highest), a Range, "
            "or a single one."
        )
    return band if isinstance(band, Range) else Range(*ends)
