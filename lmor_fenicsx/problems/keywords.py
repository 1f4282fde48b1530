"""Standing in for DOLFINx's `LinearProblem`: its keywords, and what its `solve` returns."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from operator import getitem
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, jit

from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.fem.compilation import CompilerOptions
from lmor_fenicsx.problems.solution import Solution
from lmor_fenicsx.runtime.stage import logger


class FunctionSolution(fem.Function, Solution[fem.Function]):
    """A solution that is also a Function on the values of `u`, which the next solve overwrites.

    Its `function` keeps the values of its own solve.
    """

    def __init__(self, solution: Solution[fem.Function], u: fem.Function) -> None:
        self.__dict__.update(vars(solution))
        self._solution = solution
        fem.Function.__init__(self, u.function_space, u.x, u.name, u.dtype)

    def __str__(self) -> str:
        """The solution's summary. UFL needs the `repr` to be a Function's."""
        return repr(self._solution)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """Pickle the solution alone, as a Function cannot be."""
        return getitem, ([self._solution], 0)


def written(solution: Solution[fem.Function], u: fem.Function) -> FunctionSolution:
    """Write a solution's field into `u`, ghosts included. Collective."""
    values = solution.function.x.array
    if not np.can_cast(values.dtype, u.dtype):
        raise LmorError(
            "The solution is complex, but `u` is real. Create the problem with "
            "u=fem.Function(V, dtype=numpy.complex128)."
        )
    u.x.array[:] = values
    return FunctionSolution(solution, u)


def read_u(u: Any, space: fem.FunctionSpace) -> fem.Function | None:
    """Check that a field on the space fits into `u`. An equal space, made apart, will do."""
    if u is None:
        return None
    if not isinstance(u, fem.Function):
        raise LmorError(f"`u` is a {type(u).__name__}; pass a fem.Function to hold the solution.")
    other = u.function_space
    if other != space and (
        other.mesh is not space.mesh
        or len(other.component())
        or other.ufl_element() != space.ufl_element()
        or not np.array_equal(other.dofmap.list, space.dofmap.list)
    ):
        raise LmorError("`u` is on another function space than `a`; take the trial function's.")
    if u.dtype not in (np.float64, np.complex128):
        raise LmorError(f"`u` has the type {u.dtype}; make it float64 or complex128.")
    return u


def check_dicts(**given: Any) -> None:
    """Refuse arguments, by name, that are neither a dict nor None."""
    for name, value in given.items():
        if not isinstance(value, Mapping | None):
            raise LmorError(f"`{name}` is {value!r}; pass a dict, as for LinearProblem.")


def read_compiler_options(for_ffcx: Any, for_jit: Any) -> CompilerOptions:
    """Check and copy `form_compiler_options` and `jit_options`."""
    check_dicts(form_compiler_options=for_ffcx, jit_options=for_jit)
    options = CompilerOptions(deepcopy(dict(for_ffcx or {})), deepcopy(dict(for_jit or {})))
    for name, needed in (("part", "full"), ("language", "C")):
        if options.ffcx.get(name, needed) != needed:
            raise LmorError(
                f"`form_compiler_options` has {name}={options.ffcx[name]!r}, but only {needed!r} "
                "is supported; leave it out."
            )
    known = [*jit.get_options(), "visualise"]
    if unknown := [name for name in options.jit if name not in known]:
        raise LmorError(f"`jit_options` has {unknown[0]!r}; DOLFINx knows {', '.join(known)}.")
    return options


def report_unused(
    comm: MPI.Intracomm, petsc_options: Mapping[str, Any] | None, **others: Any
) -> None:
    """Log the arguments that only a KSP has use for, and warn of a tolerance among them."""
    given = {"petsc_options": petsc_options, **others}
    unused = [f"`{name}`" for name, value in given.items() if value is not None]
    if unused and comm.rank == 0:
        logger.info("Not used, since there is no global matrix or KSP: %s", ", ".join(unused))
    if tolerances := [name for name in ("ksp_rtol", "ksp_atol") if name in (petsc_options or {})]:
        warnings.warn(
            f"The PETSc option {tolerances[0]} has no effect, since there is no KSP. Leave it out, "
            "and pass the relative error allowed to `solve`, as `tol`.",
            LmorWarning,
            stacklevel=3,
        )
