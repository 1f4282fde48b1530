"""The command `lmor`."""

import argparse
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.installation import describe_installation
from lmor_fenicsx.runtime.collective import describe
from lmor_fenicsx.runtime.ending import abort, all_arrive


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command on all ranks. It ends on all of them, whatever one of them raises."""
    failed = MPI.COMM_WORLD.Dup()
    try:
        _run(argv)
    except BaseException as error:
        if not all_arrive(failed):
            try:
                _report(error, f"error on rank {failed.rank}")
            finally:
                abort()
        if isinstance(error, SystemExit):
            raise
        interrupted = isinstance(error, KeyboardInterrupt)
        if failed.rank == 0 and interrupted:
            print("Interrupted.", file=sys.stderr)
        elif failed.rank == 0:
            _report(error, "error")
        return 130 if interrupted else 1
    finally:
        failed.Free()
    return 0


def _run(argv: Sequence[str] | None) -> None:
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
            raise LmorError(str(error)) from error
    else:
        add_commands(boards)
    with ExitStack() as quiet:
        if MPI.COMM_WORLD.rank > 0:  # rank 0 prints the help, or the mistake
            quiet.enter_context(redirect_stdout(io.StringIO()))
            quiet.enter_context(redirect_stderr(io.StringIO()))
        arguments = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _warn
        arguments.run(arguments)


def _info(_: argparse.Namespace) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(describe_installation(), flush=True)


def _warn(message: Any, *_: Any, **__: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"warning: {message}", file=sys.stderr)


def _report(error: BaseException, heading: str) -> None:
    """One line for a fault of the input or the machine, and the traceback for any other."""
    if isinstance(error, LmorError | OSError | MemoryError):
        print(f"{heading}: {describe(error)}", file=sys.stderr)
    else:
        print(f"{heading}:", "".join(traceback.format_exception(error)), end="", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
