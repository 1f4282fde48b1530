"""Compiling a form once, for use on any cells of any mesh."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit

from lmor_fenicsx.errors import LmorError

_SPARE_CACHES = 3


def compile_form(comm: MPI.Intracomm, form: ufl.Form, dtype: np.dtype[Any]) -> Any:
    """FFCx's kernels for a form. Collective.

    An interrupted compiler leaves a lock in FFCx's cache, for which every later run would wait in
    vain. It may also belong to a live process, so it is left alone and a spare folder is used.
    """
    cache = Path(jit.get_options()["cache_dir"])
    for folder in (cache, *(cache / f"spare-{k}" for k in range(_SPARE_CACHES))):
        failure: BaseException | None = None
        try:
            compiled = fem.compile_form(
                comm, form, {"scalar_type": dtype.type}, {"cache_dir": folder}
            )
        except Exception as error:
            failure = error
        messages = [m for m in comm.allgather(failure and f"{failure!r}") if m]
        if not messages:
            return compiled
        if "timed out" not in messages[0]:
            break
    raise LmorError(
        f"A form could not be compiled: {messages[0]}. It must be one that dolfinx.fem.form "
        f"accepts, and {cache} must be writable."
    ) from failure
