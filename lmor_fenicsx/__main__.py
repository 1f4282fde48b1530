"""The command `lmor`."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.installation import describe_installation


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command on all ranks; the first one reports."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A board's names may hold letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="lmor", description="Localized model order reduction.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    info = commands.add_parser("info", help="print the versions, scalar type and solvers found")
    info.set_defaults(run=_info)
    boards = commands.add_parser("pcb", help="analyse a KiCad board")
    try:
        from lmor_fenicsx.boards.command import add_commands
    except ImportError as error:
        if (sys.argv[1:] if argv is None else list(argv))[:1] == ["pcb"]:
            return _fail(error)
    else:
        add_commands(boards)
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _warn
        try:
            arguments.run(arguments)
        except LmorError as error:
            return _fail(error)
    return 0


def _info(_: argparse.Namespace) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(describe_installation())


def _warn(message: Any, *_: Any, **__: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"warning: {message}", file=sys.stderr)


def _fail(error: Exception) -> int:
    if MPI.COMM_WORLD.rank == 0:
        print(f"error: {error}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
