"""`lmor pcb info`, `heat` and `sweep`. Their parts are in `cli`."""

import argparse
from pathlib import Path

import numpy as np

from lmor_fenicsx.boards.cli.heat_run import HeatRun
from lmor_fenicsx.boards.cli.inputs import BoardFile, opened_store, read_settings, require
from lmor_fenicsx.boards.cli.parser import CommandParser
from lmor_fenicsx.boards.cli.ranks import COMM, on_first_rank, say
from lmor_fenicsx.boards.cli.watch import Saves, stop_on_signal, watch
from lmor_fenicsx.boards.signals import SignalProblem
from lmor_fenicsx.checks import MOST_FREQUENCIES, check_limit
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.board import Board
from lmor_fenicsx.pcb.kicad.drawing import draw_layers
from lmor_fenicsx.physics import Scattering
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.files import AS_TEXT, printable, writing

_UNITS = "A value may have a unit, as in 50mW, 200um, 8mil, 2.4GHz, 77F or 2GB."


def add_commands(parser: argparse.ArgumentParser) -> None:
    """Give `lmor pcb` its commands; each sets `run`."""
    commands = parser.add_subparsers(required=True, metavar="COMMAND", parser_class=CommandParser)
    for run in info, heat, sweep:
        name, text = run.__name__, run.__doc__
        command = commands.add_parser(
            name, command=name, help=text, description=text, epilog=_UNITS
        )
        command.set_defaults(run=run)


def info(arguments: argparse.Namespace) -> None:
    """List a board's layers, nets and footprints."""
    settings = read_settings(arguments)
    with together(COMM):
        if COMM.rank > 0:
            return
        board = BoardFile(settings).read()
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
        if settings.draw:
            print("Wrote", *draw_layers(board, settings.output))


def heat(arguments: argparse.Namespace) -> None:
    """Compute the steady temperature, with a certified error."""
    saves = Saves([path for path in (arguments.board, arguments.given.get("options")) if path])
    settings = read_settings(arguments)
    require(arguments, [] if settings.power or settings.hold else ["--power (or --hold)"])
    with opened_store(settings) as store:
        run = HeatRun(arguments, settings, store)
        try:
            if settings.check:
                run.check()
        except LmorError:
            run.write(live=False)
            raise
        if not settings.watch:
            run.write(live=False)
            return
        with stop_on_signal() as stop:
            run.write(live=True)
            watch(saves, run, stop)


def sweep(arguments: argparse.Namespace) -> None:
    """Compute S-parameters between pads, as a Touchstone file and a plot."""
    settings = read_settings(arguments)
    require(arguments, [f"--{name}" for name in ("ports", "band") if not vars(settings)[name]])
    if settings.points < 1:
        raise LmorError(f"--points is {settings.points}; pass at least 1.")
    check_limit(settings.points, MOST_FREQUENCIES, "frequencies in --points")
    board = BoardFile(settings).read_together()
    ports = [_pad_name(board, port) for port in settings.ports]
    nets = settings.net and [board.net(name) for name in settings.net]
    names = "band", "resistance", "thickest", "air", "pitch", "region", "subdomains"
    given = {name: vars(settings)[name] for name in names}
    with opened_store(settings) as store:
        problem = SignalProblem(board, ports, **given, nets=nets, store=store)
        say(problem.budget)
        on_first_rank(problem.model.check)
        low, high = settings.band
        frequencies = np.unique(np.linspace(low, high, settings.points))
        result = problem.s_parameters(frequencies.tolist(), tol=settings.tol)
    path = settings.output / f"{settings.board.stem}.s{len(ports)}p"
    result.write_touchstone(path)
    on_first_rank(lambda: _plot(result, ports, path.with_suffix(".png")))
    error = max(each.error for row in result.solutions for each in row)
    say(f"Error {error:.1e} (estimated). {result.solutions[0][0].work}")
    say(f"Wrote {path} and {path.with_suffix('.png')}")


def _pad_name(board: Board, typed: str) -> str:
    """A pad such as "j1.a7" as the board spells it."""
    reference, _, number = typed.partition(".")
    part = board.footprint(reference)
    return f"{part.reference}.{part.pads_named(number)[0].name}"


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
