"""What PETSc, MUMPS and ARPACK report, as errors that name the cause and the mend."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from lmor_fenicsx.errors import LmorError

OPTIONS_PREFIX = "lmor_"

OUT_OF_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
SINGULAR = (-6, -10)

_SMALLER = "Use smaller subdomains, or more ranks with `ranks_per_group`."
_OPTIONS = f"Check the PETSc options with the prefix {OPTIONS_PREFIX!r}."
_MUMPS_CAUSES = {
    (-5, -7, -13): f"it could not allocate memory. {_SMALLER}",
    OUT_OF_WORKSPACE: (
        f"its workspace is too small. Raise -{OPTIONS_PREFIX}mat_mumps_icntl_14, or use smaller "
        "subdomains."
    ),
    (-19,): f"it needs more memory than -{OPTIONS_PREFIX}mat_mumps_icntl_23 allows. Raise that.",
    (-51,): f"the matrix is too large for 32-bit indices. {_SMALLER}",
    (-90,): "it cannot write its factors to disk. Free some space, or keep them in memory.",
    (-33, -35, -37, -38, -43): f"its settings do not fit together. {_OPTIONS}",
}


def mumps_failure(step: str, status: int, detail: int, unknowns: int) -> LmorError:
    """The error for a negative INFOG(1), the `status`, and its INFOG(2)."""
    cause = next(
        (text for codes, text in _MUMPS_CAUSES.items() if status in codes),
        f"see its manual for that code. {_OPTIONS}",
    )
    return LmorError(
        f"MUMPS failed to {step} {unknowns} unknowns, with INFOG(1) = {status} and "
        f"INFOG(2) = {detail}: {cause}"
    )


@contextmanager
def petsc_failures(library: str) -> Iterator[None]:
    """Turn an error of PETSc's into an `LmorError` with its reason, but without its call stack."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()[1:]]
        reason = ": ".join(line.rstrip(".") for line in lines if line and "() at " not in line)
        mend = "Use a smaller problem, or more memory." if error.ierr == 55 else _OPTIONS
        raise LmorError(
            f"{library} failed with PETSc's error {error.ierr}: {reason}. {mend}"
        ) from error


@contextmanager
def arpack_failures(sought: str, mend: str) -> Iterator[None]:
    """Say what SciPy's eigensolver did not find."""
    from scipy.sparse.linalg import ArpackError

    try:
        yield
    except ArpackError as error:
        raise LmorError(f"ARPACK did not find {sought} ({error}). {mend}") from error
