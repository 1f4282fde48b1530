"""S-parameters from reduced outputs, and Touchstone files."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.checks import MOST_FREQUENCIES, is_positive, listed
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.physics.equation import Equation
from lmor_fenicsx.physics.mixed_mode import read_pairs, to_mixed_mode
from lmor_fenicsx.physics.ports import LumpedPort, port_output
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import writing

if TYPE_CHECKING:
    import skrf

_PAIRS_PER_LINE = 4


@dataclass(frozen=True, eq=False)
class Scattering:
    """The S-parameters of n ports over a band. They are the same on every rank.

    Attributes:
        frequencies: (f,) in hertz, rising.
        s: (f, n, n) `s[k, i, j]` leaves port i + 1 when port j + 1 is driven.
        references: (n,) a lumped port's resistance. A wave port has 1: it is matched to its mode.
        solutions: `solutions[k][j]` has the field and its error when port j + 1 is driven.
        names: The ports' names, if they have any. A Touchstone file lists them.
    """

    frequencies: Array
    s: Array
    references: Array
    solutions: Sequence[Sequence[Any]] = field(repr=False)
    _comm: MPI.Comm = field(repr=False)
    names: Sequence[str] = ()

    def network(self) -> "skrf.Network":
        """A copy as a network of scikit-rf, with the ports' references and names."""
        try:
            import skrf
        except ImportError as error:
            raise LmorError("A network needs scikit-rf: pip install scikit-rf") from error
        frequency = skrf.Frequency.from_f(self.frequencies, unit="Hz")
        # In full, as scikit-rf takes n references at n frequencies for one at each frequency.
        references = np.tile(self.references, (len(self.frequencies), 1))
        network = skrf.Network(frequency=frequency, s=self.s.copy(), z0=references)
        network.port_names = list(self.names) or None
        return network

    def mixed_mode(self, pairs: Sequence[Sequence[int | str]]) -> "Scattering":
        """The S-parameters between the modes of differential pairs. They have no `solutions`.

        The new ports are the pairs' differential modes, then their common modes, then the ports
        that are in no pair. Two ports of 50 ohms give modes of 100 and 25 ohms. Unequal ones give
        their sum and a quarter of it.

        Args:
            pairs: Each has its positive and its negative port, by name or by number from 1.
        """
        names = list(self.names) or [str(k + 1) for k in range(len(self.references))]
        indices = read_pairs(pairs, names)
        s, references = to_mixed_mode(self.s, self.references, indices)
        modes = [f"{mode}({names[p]}, {names[n]})" for mode in "dc" for p, n in indices]
        others = [name for k, name in enumerate(names) if not any(k in pair for pair in indices)]
        return Scattering(self.frequencies, s, references, (), self._comm, (*modes, *others))

    def write_touchstone(self, path: str | os.PathLike[str]) -> None:
        """Write a file in version 1, or in version 2 if the references differ. Collective.

        Args:
            path: It ends in `.s2p` for two ports, and so on. Missing folders are made.
        """
        path, suffix = Path(path), f".s{len(self.references)}p"
        with together(self._comm):
            if path.suffix.lower() != suffix:
                raise LmorError(
                    f"Readers take the number of ports from the name; let {path} end in {suffix}."
                )
            if self._comm.rank == 0:
                with writing(path):
                    path.write_text("\n".join([*self._comments(), *self._lines(), ""]), "ascii")

    def _comments(self) -> list[str]:
        """The ports' names, escaped so that each is one line of ASCII."""
        escaped = (name.encode("unicode_escape").decode() for name in self.names)
        return [f"! Port[{number}] = {name}" for number, name in enumerate(escaped, 1)]

    def _lines(self) -> list[str]:
        count, options = len(self.references), f"# Hz S RI R {self.references[0]:.17g}"
        data = []
        for frequency, matrix in zip(self.frequencies, self.s, strict=True):
            # The format has two ports by columns on one line, and all others by rows.
            rows = [matrix.T.ravel()] if count == 2 else matrix
            lines = [
                " ".join(f"{z.real:.16e} {z.imag:.16e}" for z in row[k : k + _PAIRS_PER_LINE])
                for row in rows
                for k in range(0, len(row), _PAIRS_PER_LINE)
            ]
            data += [f"{frequency:.17g} {lines[0]}", *(f"  {line}" for line in lines[1:])]
        if (self.references == self.references[0]).all():
            return [options, *data]
        return [
            "[Version] 2.0",
            options,
            f"[Number of Ports] {count}",
            *(["[Two-Port Data Order] 21_12"] if count == 2 else []),
            f"[Number of Frequencies] {len(self.frequencies)}",
            "[Reference] " + " ".join(f"{value:.17g}" for value in self.references),
            "[Network Data]",
            *data,
            "[End]",
        ]


def s_parameters(
    problem: Any, equation: Equation, frequencies: Iterable[float], *, tol: float = 1e-3
) -> Scattering:
    """Drive each port at each frequency, in one sweep. Collective.

    `S_ij + δ_ij` is the sum of port i's outputs, each times its weight in `Equation.wave_weights`,
    when port j is driven. No field is built.

    Args:
        problem: The `LocalizedProblem` of the equation.
        equation: From `maxwell`, with ports.
        frequencies: In hertz, rising.
        tol: The relative error allowed in each field.
    """
    if not (isinstance(equation, Equation) and equation.ports):
        raise LmorError("S-parameters need ports; pass the result of maxwell(..., ports=[...]).")
    values, ports = read_frequencies(frequencies), equation.ports
    references = np.array([p.resistance if isinstance(p, LumpedPort) else 1 for p in ports], float)
    comm = equation.a[0][1].arguments()[0].ufl_function_space().mesh.comm
    sweep = partial(problem.sweep, tol=tol)
    return sweep_ports(sweep, equation.excitation, values, references, comm, equation.wave_weights)


def read_frequencies(frequencies: Any) -> list[float]:
    """A user's frequencies, checked."""
    given = frequencies if isinstance(frequencies, Iterable) else []
    values = listed(given, MOST_FREQUENCIES, "`frequencies`")
    if not (values and all(map(is_positive, values)) and (np.diff(values) > 0).all()):
        raise LmorError("`frequencies` must be a rising list of positive numbers, in hertz.")
    return values


def sweep_ports(
    sweep: Callable[[list[Mapping[str, float]]], Sequence[Any]],
    excitation: Callable[[float, int], Mapping[str, float]],
    frequencies: Sequence[float],
    references: Array,
    comm: MPI.Comm,
    wave_weights: Callable[[float, int], Mapping[str, float]] = lambda _, k: {port_output(k): 1.0},
) -> Scattering:
    """Drive each port at each frequency, and pack the outputs into S-matrices. Collective.

    Args:
        sweep: Solves for a list of parameters.
        excitation: The parameters for a frequency and a port's number.
        frequencies: In hertz.
        references: (ports,) as in `Scattering`.
        comm: The problem's ranks.
        wave_weights: As in `Equation`.
    """
    count = len(references)
    numbers = range(1, count + 1)
    weights = [[wave_weights(f, number) for number in numbers] for f in frequencies]
    solutions = sweep([excitation(f, number) for f in frequencies for number in numbers])
    if not all(port.keys() <= solutions[0].outputs.keys() for port in weights[0]):
        raise LmorError("The problem lacks the ports' outputs; create it with `**equation`.")
    rows = [solutions[k : k + count] for k in range(0, len(solutions), count)]
    waves = [
        [[_wave(solution, port) for solution in row] for port in ports]
        for ports, row in zip(weights, rows, strict=True)
    ]
    s = np.array(waves, complex) - np.eye(count)
    return Scattering(np.array(frequencies, float), s, references, rows, comm)


def _wave(solution: Any, weights: Mapping[str, float]) -> complex:
    return sum(weight * solution.outputs[name] for name, weight in weights.items())
