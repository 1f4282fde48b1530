"""`lmor pcb info`, `heat` and `sweep`. Their parts are in `cli`."""

import argparse

from lmor_fenicsx.boards.cli.changes import describe_masks, describe_material
from lmor_fenicsx.boards.cli.heat_run import HeatRun
from lmor_fenicsx.boards.cli.inputs import BoardFile, opened_store, read_settings, require
from lmor_fenicsx.boards.cli.parser import CommandParser
from lmor_fenicsx.boards.cli.ranks import COMM
from lmor_fenicsx.boards.cli.sweep_inputs import check_settings
from lmor_fenicsx.boards.cli.sweep_run import SweepRun
from lmor_fenicsx.boards.cli.watch import Saves, stop_on_signal, watch
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.kicad.drawing import draw_layers
from lmor_fenicsx.runtime.collective import together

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
            what = describe_material(layer)
            if layer.is_copper:
                what = (
                    f"{sum(s.area for s in board.net_copper[layer.name].values()):.1f} mm^2 copper"
                )
            print(f"  {layer.name:16}{layer.thickness:7.3f} mm  {what}")
        print("Solder mask:", describe_masks(board.stackup))
        print("Footprints:", " ".join(sorted(board.footprints)), "\nNets:", " ".join(board.nets))
        if settings.draw:
            print("Wrote", *draw_layers(board, settings.output))


def heat(arguments: argparse.Namespace) -> None:
    """Compute the steady temperature, with a certified error."""
    saves, settings = _saves(arguments), read_settings(arguments)
    require(arguments, [] if settings.power or settings.hold else ["--power (or --hold)"])
    with opened_store(settings) as store:
        run = HeatRun(arguments, settings, store)
        try:
            if settings.check:
                run.check()
        except LmorError:
            run.write(live=False)
            raise
        _conclude(run, saves if settings.watch else None)


def sweep(arguments: argparse.Namespace) -> None:
    """Compute S-parameters between pads or points of tracks, as a Touchstone file and plots."""
    saves, settings = _saves(arguments), read_settings(arguments)
    require(arguments, [f"--{name}" for name in ("ports", "band") if not vars(settings)[name]])
    check_settings(settings)
    with opened_store(settings) as store:
        _conclude(SweepRun(arguments, settings, store), saves if settings.watch else None)


def _saves(arguments: argparse.Namespace) -> Saves:
    return Saves([path for path in (arguments.board, arguments.given.get("options")) if path])


def _conclude(run: HeatRun | SweepRun, saves: Saves | None) -> None:
    """Write the first result, and follow the saves if there are any to watch."""
    if saves is None:
        run.write(live=False)
        return
    with stop_on_signal() as stop:
        run.write(live=True)
        watch(saves, run, stop)
