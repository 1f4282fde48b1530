"""`lmor pcb info`, `heat` and `sweep`."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.boards.signals import SignalProblem
from lmor_fenicsx.boards.thermal import LAMINATE, HeatProblem
from lmor_fenicsx.checks import MOST_FREQUENCIES, check_limit
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.kicad.drawing import draw_layers
from lmor_fenicsx.pcb.kicad.reader import read_board
from lmor_fenicsx.pcb.kicad.stackup import Layer, Stackup
from lmor_fenicsx.physics import Scattering
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import AS_TEXT, printable, writing

_COMM = MPI.COMM_WORLD


def add_commands(parser: argparse.ArgumentParser) -> None:
    """Give `lmor pcb` its commands; each sets `run`."""
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(run: Callable[[Any], None], tol: float | None) -> argparse.ArgumentParser:
        command = commands.add_parser(run.__name__, help=run.__doc__, description=run.__doc__)
        command.set_defaults(run=run)
        option = command.add_argument
        option("board", type=Path, help="a .kicad_pcb file")
        option("--output", type=Path, default=Path("output"), help="folder (default: output)")
        layers = "copper and laminate in turn, top first, as MM[:PERMITTIVITY[:LOSS_TANGENT]]"
        option("--stackup", type=_layer, nargs="+", metavar="LAYER", help=layers)
        if tol:
            option("--pitch", type=float, default=0.2, help="voxel size in mm (default: 0.2)")
            corners = "LEFT", "TOP", "RIGHT", "BOTTOM"
            option("--region", type=float, nargs=4, metavar=corners, help="crop to this, in mm")
            option("--net", action="append", help="keep this net only; may be repeated")
            option("--subdomains", type=int, nargs=2, metavar=("X", "Y"))
            option("--tol", type=float, default=tol, help=f"relative error (default: {tol:g})")
            option("--store", type=Path, help="folder of local results (default: OUTPUT/store)")
        return command

    add(info, None).add_argument("--draw", action="store_true", help="write a PNG of each layer")
    option = add(heat, 1e-3).add_argument
    option("--power", type=_power, nargs="+", action="extend", required=True, metavar="REF=WATTS")
    option("--convection", type=float, default=10.0, help="W/(m^2 K) (default: 10)")
    option("--laminate", type=float, default=LAMINATE, help=f"W/(m K) (default: {LAMINATE})")
    option = add(sweep, 1e-2).add_argument
    option("--ports", nargs="+", required=True, metavar="REF.PAD")
    option("--band", type=float, nargs=2, required=True, metavar=("LOW", "HIGH"), help="in hertz")
    option("--points", type=int, default=51, help="frequencies (default: 51)")
    option("--resistance", type=float, default=50.0, help="ohms (default: 50)")
    option("--thickest", type=float, default=0.3, help="voxel height in mm (default: 0.3)")
    option("--air", type=float, default=2.0, help="mm around the board (default: 2)")


def info(arguments: argparse.Namespace) -> None:
    """List a board's layers, nets and footprints."""
    with together(_COMM):
        if _COMM.rank > 0:
            return
        board = _board(arguments)
        print(board, "\nRegion:", " ".join(f"{value:g}" for value in board.outline.bounds))
        print(f"Stack-up ({board.stackup.origin}):")
        for layer in board.stackup.layers:
            what = f"permittivity {layer.permittivity:g}, loss tangent {layer.loss_tangent:g}"
            if layer.is_copper:
                what = (
                    f"{sum(s.area for s in board.net_copper[layer.name].values()):.1f} mm^2 copper"
                )
            print(f"  {layer.name:16}{layer.thickness:7.3f} mm  {what}")
        print("Footprints:", " ".join(sorted(board.footprints)), "\nNets:", " ".join(board.nets))
        if arguments.draw:
            print("Wrote", *draw_layers(board, arguments.output))


def heat(arguments: argparse.Namespace) -> None:
    """Compute the steady temperature, with a certified error."""
    materials = {"convection": arguments.convection, "laminate": arguments.laminate}
    problem = _prepared(HeatProblem, arguments, power=dict(arguments.power), **materials)
    solution = problem.solve(tol=arguments.tol)
    path = arguments.output / f"{arguments.board.stem}.vtu"
    solution.function.write(path, name="temperature_rise")
    for reference, rise in solution.outputs.items():
        _say(f"{reference}: {rise.real:.2f} K above ambient")
    kind = "certified" if solution.certified else "estimated"
    _say(f"Error {solution.error:.1e} ({kind}). {solution.work}\nWrote {path}")


def sweep(arguments: argparse.Namespace) -> None:
    """Compute S-parameters between pads, as a Touchstone file and a plot."""
    if arguments.points < 1:
        raise LmorError(f"--points is {arguments.points}; pass at least 1.")
    check_limit(arguments.points, MOST_FREQUENCIES, "frequencies in --points")
    names = "ports", "band", "resistance", "thickest", "air"
    given = {name: vars(arguments)[name] for name in names}
    problem = _prepared(SignalProblem, arguments, **given)
    low, high = arguments.band
    frequencies = np.unique(np.linspace(low, high, arguments.points))
    result = problem.s_parameters(frequencies.tolist(), tol=arguments.tol)
    path = arguments.output / f"{arguments.board.stem}.s{len(arguments.ports)}p"
    result.write_touchstone(path)
    with together(_COMM):
        if _COMM.rank == 0:
            _plot(result, arguments.ports, path.with_suffix(".png"))
    error = max(each.error for row in result.solutions for each in row)
    _say(f"Error {error:.1e} (estimated). {result.solutions[0][0].work}")
    _say(f"Wrote {path} and {path.with_suffix('.png')}")


def _board(arguments: argparse.Namespace) -> Board:
    board = read_board(arguments.board)
    if arguments.stackup is None:
        return board
    copper = board.copper_layers
    names = [name for k, each in enumerate(copper) for name in (f"dielectric {k}", each)][1:]
    if len(arguments.stackup) != len(names):
        raise LmorError(
            f"--stackup has {len(arguments.stackup)} layers; give one for each of "
            f"{', '.join(names)}."
        )
    layers = [Layer(name, *values) for name, values in zip(names, arguments.stackup, strict=True)]
    return replace(board, stackup=Stackup(layers))


def _prepared(kind: Any, arguments: argparse.Namespace, **more: Any) -> Any:
    with together(_COMM):
        board = _board(arguments)
    given = {name: vars(arguments)[name] for name in ("pitch", "region", "subdomains")}
    store = arguments.store or arguments.output / "store"
    problem = kind(board, **given, **more, nets=arguments.net, store=store)
    _say(problem.budget)
    with together(_COMM):
        if _COMM.rank == 0:
            problem.model.check()
    return problem


def _plot(result: Scattering, ports: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for i, j in zip(*np.tril_indices(len(ports)), strict=True):
        level = 20 * np.log10(np.abs(result.s[:, i, j]) + 1e-12)
        label = printable(f"S{i + 1}{j + 1}: {ports[j]} to {ports[i]}")
        axes.plot(result.frequencies / 1e9, level, label=label)
    axes.set(xlabel="frequency / GHz", ylabel="magnitude / dB")
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts():
        text.set(**AS_TEXT)
    with writing(path):
        figure.savefig(path, dpi=130)


def _layer(text: str) -> list[float]:
    try:
        return [float(value) for value in text.split(":", 2)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0.035 or 0.8:4.4:0.02") from None


def _power(text: str) -> tuple[str, float]:
    reference, _, watts = text.partition("=")
    try:
        return reference.strip(), float(watts)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like U1=0.5, in watts") from None


def _say(message: object) -> None:
    if _COMM.rank == 0:
        print(message, flush=True)
