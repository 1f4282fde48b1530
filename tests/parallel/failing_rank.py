"""`lmor info` or a demo, in which the ranks named raise. Arguments: program, exception, ranks."""

import builtins
import runpy
import sys

from mpi4py import MPI

import lmor_fenicsx as lmor
from lmor_fenicsx import __main__ as command

program, name, ranks, *arguments = sys.argv[1:]


def fail(*_, **__):
    if str(MPI.COMM_WORLD.rank) in ranks:
        raise getattr(builtins, name, lmor.LmorError)("out of luck")
    MPI.COMM_WORLD.barrier()


if program == "lmor":
    command._info = fail
    sys.exit(command.main(["info"]))
lmor.LocalizedProblem = lmor.GeometryProblem = fail
sys.argv = [program, *arguments]
runpy.run_path(program, run_name="__main__")
