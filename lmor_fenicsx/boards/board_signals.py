"""The S-parameters of nets on a board, on a mesh that follows their copper."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.boards.signal_plan import draw_plan
from lmor_fenicsx.boards.signal_source import SignalSource
from lmor_fenicsx.checks import MOST_BOXES, MOST_FREQUENCIES, check_limit, is_count, is_positive
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.options import Options, for_default_method
from lmor_fenicsx.pcb.fitted.budget import SignalBudget, check_unknowns, signal_budget
from lmor_fenicsx.pcb.fitted.circuit import Settings
from lmor_fenicsx.pcb.fitted.model import SignalModel, create_model
from lmor_fenicsx.pcb.fitted.references import PlacedPort
from lmor_fenicsx.pcb.fitted.sites import Port
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.voxel.lattice import Bounds
from lmor_fenicsx.pcb.voxel.voxels import bounds_of
from lmor_fenicsx.physics import Scattering
from lmor_fenicsx.physics.equation import read_band
from lmor_fenicsx.physics.grouped import lowest_frequency
from lmor_fenicsx.physics.ports import port_output
from lmor_fenicsx.physics.scattering import read_frequencies, sweep_ports
from lmor_fenicsx.pipeline.anchors.solver import AnchorSolver
from lmor_fenicsx.pipeline.loop import Request, TrainingSets
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.problems.base import StoreLike
from lmor_fenicsx.problems.meshed_field import MeshedField
from lmor_fenicsx.problems.solution import Solution, create_solution
from lmor_fenicsx.problems.tolerances import check_tol, shortfalls
from lmor_fenicsx.runtime.attributes import Guarded
from lmor_fenicsx.runtime.collective import check_same, together
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.machine import memory_of_a_rank
from lmor_fenicsx.runtime.store import Store

type Values = Mapping[str, float] | None

_PASSIVE = re.compile(r"(R|C|L|FB)\d", re.IGNORECASE)


class BoardSignals(Guarded):
    """Maxwell's equations around the nets of some ports, with the copper as it is drawn.

    Assigning `board`, or calling `set_parts`, is the edit. If that is refused, the old model stays.
    Creation, edits and sweeps are collective.

    Args:
        board: From `read_board`.
        ports: Each a pad such as "J1.1", a point of a track such as "F.Cu@100.8,96", or a `Port`.
        band: The lowest and the highest frequency, in hertz.
        resistance: In ohms, one for all ports or one for each.
        resistors: Their values in ohms, by reference. A part with no value is left open.
        capacitors: Likewise, in farads.
        inductors: Likewise, in henries.
        pitch: The most that a cell measures along the nets, in mm. By default the copper and the
            wavelength decide.
        thickest: The most that a cell in the board measures in z, in mm.
        air: The least distance from the nets to the absorbing walls, in mm.
        subdomains: Their counts along x and y. By default they are cut across the tracks.
        region: (left, top, right, bottom) to crop to. No current and no wave passes the cut.
        nets: The nets whose copper is kept; None keeps all.
        points: The number of frequencies that `budget` is for.
        comm: The ranks that share the subdomains.
        store: A folder in which local results persist, or a `Store`.
        options: The default method's settings.

    Warns:
        LmorWarning: Of a doubtful port, a missing return path, or a band that the pitch cannot
            resolve.
    """

    _source: SignalSource
    _settings: Settings

    def __init__(
        self,
        board: Board,
        ports: Sequence[str | Port],
        band: tuple[float, float],
        *,
        resistance: float | Sequence[float] = 50.0,
        resistors: Values = None,
        capacitors: Values = None,
        inductors: Values = None,
        pitch: float | None = None,
        thickest: float | None = None,
        air: float = 2.0,
        subdomains: Sequence[int] | None = None,
        region: Bounds | None = None,
        nets: Iterable[str] | None = None,
        points: int = 101,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            frequencies, given = read_band(band), read_ports(ports)
            if not all(
                is_positive(x) for x in (air, *(x for x in (pitch, thickest) if x is not None))
            ):
                raise LmorError("`pitch`, `thickest` and `air` must be positive numbers, in mm.")
            if not is_count(points, 1):
                raise LmorError(f"`points` is {points!r}; pass a positive count.")
            check_limit(points, MOST_FREQUENCIES, "frequencies in `points`")
            options = for_default_method(options, "a SignalProblem")
            settings = Settings(
                given,
                read_resistances(resistance, len(given)),
                (frequencies.low, frequencies.high),
                _by_kind(resistors, capacitors, inductors),
                pitch,
                thickest,
                air,
                _read_counts(subdomains),
                None if region is None else tuple(region),  # type: ignore[arg-type]
                None if nets is None else [nets] if isinstance(nets, str) else list(nets),
            )
            self._store = store if isinstance(store, Store) else Store(store)
        self._comm, self._options, self._points = comm, options, points
        self._assign(board, settings)
        self._sealed = True

    @property
    def board(self) -> Board:
        """The board. The ports follow their pads, and only the tiles that change are redone."""
        return self._board

    @board.setter
    def board(self, board: Board) -> None:
        self._assign(board, self._settings)

    def set_parts(
        self, resistors: Values = None, capacitors: Values = None, inductors: Values = None
    ) -> None:
        """Replace the values of all lumped parts."""
        values = _by_kind(resistors, capacitors, inductors)
        self._assign(self._board, replace(self._settings, values=values))

    @property
    def ports(self) -> tuple[PlacedPort, ...]:
        """The ports, with the references that they end on."""
        return self._source.model.ports

    @property
    def nets(self) -> tuple[str, ...]:
        """The nets that the ports drive, directly or through parts that have values."""
        return tuple(dict.fromkeys(each.net for each in self._source.model.copper.signals))

    @property
    def open_parts(self) -> tuple[str, ...]:
        """The resistors, capacitors and inductors on those nets that have no value."""
        copper = self._source.model.copper
        nets = {each.net for each in copper.signals if each.ground is None} - {""}
        return tuple(
            name
            for name, part in self._board.footprints.items()
            if _PASSIVE.match(name) and name not in copper.parts
            if any(pad.net in nets for pad in part.pads)
        )

    @property
    def budget(self) -> SignalBudget:
        """The model's size, and the memory expected."""
        return self._budget

    def draw(self, axes: Any) -> None:
        """Draw the mesh, the nets and the ports from above, on Matplotlib axes. Not collective."""
        draw_plan(self._source.model, axes)

    def s_parameters(self, frequencies: Iterable[float], *, tol: float = 1e-2) -> Scattering:
        """Drive each port at each frequency, recomputing only what the edits reach.

        Args:
            frequencies: In hertz, rising.
            tol: The relative error allowed in the fields, against the exact ones on this mesh.

        Warns:
            LmorWarning: If `tol` is out of reach, or a frequency is above the band.
        """
        with together(self._comm):
            values = read_frequencies(frequencies)
            check_tol(tol)
            _check_frequency(values[0], self._source.model)
            if len(values) > self._points:
                self._budget_of(self._source.model, self._settings, len(values))
        check_same(self._comm, (values, float(tol)), "The frequencies or `tol`")
        result = sweep_ports(
            partial(self._sweep, float(tol)),
            lambda frequency, port: {"frequency": frequency, "port": port},
            values,
            np.array(self._settings.resistances),
            self._comm,
        )
        return replace(result, names=tuple(port.name for port in self.ports))

    def _sweep(self, tol: float, points: list[Mapping[str, float]]) -> list[Solution[MeshedField]]:
        band, numbers = self._source.model.band, range(1, len(self.ports) + 1)
        requests = [
            Request(
                band.weights(p["frequency"]),
                tuple(band.drive(p["frequency"]) * (p["port"] == n) for n in numbers),
                None,
            )
            for p in points
        ]
        with self._context.call():
            self._method.subdomains.update()
            if not self._solver.takes(TrainingSets([], []), requests):
                raise LmorError("The mesh has cells too flat to solve on; give another pitch.")
            answers = self._solver.solve(requests, tol, {})
        work, names = self._context.tally.work(), [port_output(n) for n in numbers]
        worst = max(range(len(points)), key=lambda k: answers[k].attempt.accuracy.error)
        messages = shortfalls(dict(points[worst]), answers[worst], tol, self._options)
        if (highest := points[-1]["frequency"]) > band.top * (1 + 1e-9):
            messages.append(
                f"{highest:g} Hz is above the band, for which the cells were chosen. It is solved "
                "all the same; widen the band to have it resolved."
            )
        for message in messages:
            warnings.warn(message, LmorWarning, stacklevel=4)
        return [
            create_solution(*pair, names, tol, work) for pair in zip(points, answers, strict=True)
        ]

    def _budget_of(self, model: SignalModel, settings: Settings, points: int) -> SignalBudget:
        memory = self._comm.size, self._room, self._options.memory
        return signal_budget(model, settings, points, *memory)

    def _assign(self, board: Board, settings: Settings) -> None:
        comm, earlier = self._comm, self._source.model if self._sealed else None
        self._room = memory_of_a_rank(comm)
        with together(comm):
            if not isinstance(board, Board):
                raise LmorError(f"`board` is {board!r}; pass the result of read_board.")
            bounds_of(board, settings.region)
            check_size = partial(check_unknowns, comm.size * self._room, settings)
            model = create_model(board, settings, check_size, earlier)
            _check_frequency(settings.band[0], model)
            budget = self._budget_of(model, settings, self._points)
        check_same(comm, (budget.unknowns, repr(model.ports), model.band), "The board or the ports")
        for doubt in model.doubts:
            warnings.warn(doubt, LmorWarning, stacklevel=3)
        if earlier is not None and model.tiling is earlier.tiling:
            self._source.model = model
        else:
            self._context = Context(comm, self._store, self._options)
            self._source = SignalSource(self._context, model)
            self._method = SplitMethod(self._context, self._source, True)
            self._solver = AnchorSolver(self._method, True, budget.anchors)
        self._board, self._settings, self._budget = board, settings, budget


def _check_frequency(frequency: float, model: SignalModel) -> None:
    """Refuse a frequency at which round-off would leave no digit."""
    lowest = lowest_frequency([model.sizes.edge] * 2) / 30
    if frequency < lowest:
        raise LmorError(
            f"{frequency:g} Hz is too low for these cells: round-off would swamp the field. Give "
            f"frequencies in hertz, from {1.05 * lowest:.2g} on."
        )


def _by_kind(resistors: Values, capacitors: Values, inductors: Values) -> dict[str, Values]:
    given = {"resistors": resistors, "capacitors": capacitors, "inductors": inductors}
    return {kind: dict(each) if isinstance(each, Mapping) else each for kind, each in given.items()}


def read_ports(ports: Any) -> list[Port]:
    """A user's ports, of which a text is the place."""
    if isinstance(ports, str) or not isinstance(ports, Iterable) or not (given := list(ports)):
        raise LmorError(f"`ports` is {ports!r}; pass a list of pads, as ['J1.1', 'J2.1'].")
    return [port if isinstance(port, Port) else Port(port) for port in given]


def read_resistances(given: Any, count: int) -> list[float]:
    """A user's resistances, as one for each of so many ports."""
    values = list(given) if isinstance(given, Iterable) else [given]
    if len(values) not in (1, count) or not all(map(is_positive, values)):
        raise LmorError(
            f"`resistance` is {given!r}; pass a positive number of ohms, or one for each of the "
            f"{count} ports."
        )
    return [float(value) for value in values] * (count // len(values))


def _read_counts(subdomains: Any) -> list[int] | None:
    if subdomains is None:
        return None
    counts = list(subdomains) if isinstance(subdomains, Iterable) else []
    if len(counts) != 2 or not all(is_count(n, 1) for n in counts):
        raise LmorError(f"`subdomains` is {subdomains!r}; pass two positive counts.")
    check_limit(math.prod(counts), MOST_BOXES, "subdomains")
    return counts
