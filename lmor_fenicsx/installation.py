"""What the library finds installed. It imports nothing heavy until asked."""

import platform
from contextlib import suppress
from importlib import import_module, metadata
from typing import Any

DOLFINX = "0.11"

_ADVICE = (
    f"lmor_fenicsx needs DOLFINx {DOLFINX} with petsc4py, slepc4py and mpi4py. Activate such an "
    "installation from conda, Spack or Docker; or, on x86-64 Linux, install this package with the "
    "extra `real` or `complex`, as in: pip install '.[real]'"
)


def require_dolfinx() -> None:
    """Raise an ImportError that says how to get what is missing."""
    # MPI comes first: it loads the library that the others link to.
    for name in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"):
        try:
            module = import_module(name)
        except (ImportError, RuntimeError) as error:  # mpi4py without an MPI raises the second
            raise ImportError(f"{name} cannot be imported ({error}). {_ADVICE}") from error
    if not module.__version__.startswith(f"{DOLFINX}."):
        raise ImportError(f"Found DOLFINx {module.__version__}. {_ADVICE}")


def start_slepc() -> None:
    """Import SLEPc, if it is installed, while all ranks import this package.

    A job hangs at its exit if only some ranks have imported SLEPc, so that cannot wait until a rank
    needs it. Where it is missing, the calls that need it say so.
    """
    with suppress(ImportError):
        import_module("slepc4py.SLEPc")


def describe_installation() -> str:
    """The versions, the scalar type and the solvers, a line each."""
    from mpi4py import MPI
    from petsc4py import PETSc

    import dolfinx
    import numpy as np

    from lmor_fenicsx.linalg.mumps import has_schur

    solvers = ("mumps", "superlu_dist", "suitesparse", "hypre")
    rows = {
        "lmor-fenicsx": version_of("lmor-fenicsx"),
        "Python": platform.python_version(),
        "DOLFINx": dolfinx.__version__,
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())),
        "SLEPc": _imported_version("slepc4py.SLEPc", lambda m: m.Sys.getVersion()),
        "MPI": "{} {}.{}.{}".format(MPI.get_vendor()[0], *MPI.get_vendor()[1]),
        "ranks": MPI.COMM_WORLD.size,
        "gmsh": _imported_version("gmsh", lambda m: [m.__version__]),
        **{name: version_of(name) for name in ("numpy", "scipy", "matplotlib", "shapely")},
        "scalar type": np.dtype(PETSc.ScalarType),
        "solvers": ", ".join(filter(PETSc.Sys.hasExternalPackage, solvers)) or "none",
        "Schur complements": "by MUMPS" if has_schur() else "by solves, which is slower",
    }
    if not PETSc.Sys.hasExternalPackage("mumps"):
        rows["solvers"] += "; MUMPS is needed, so use a PETSc that has it"
    return "\n".join(f"{name:19}{value}" for name, value in rows.items())


def version_of(package: str) -> str:
    """An installed distribution's version."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _imported_version(name: str, read: Any) -> str:
    try:
        return ".".join(map(str, read(import_module(name))))
    except (ImportError, OSError) as error:
        return f"not usable: {error}"
