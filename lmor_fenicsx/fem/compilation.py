"""Compiling a form once, for use on any cells of any mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.analysis import analyze_ufl_objects
from ffcx.options import FFCX_DEFAULT_OPTIONS

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.runtime.collective import together

_SPARE_CACHES = 3

_DOLFINX_FLAGS = ["-O2", "-g0"]
# Reordered sums let the compiler vectorize the kernels; NaN and infinity keep their meaning.
_FLAGS = ["-O3", "-g0", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"]

# A model that is meshed locally states the same forms on each subdomain's mesh.
_KERNELS: dict[tuple[str, np.dtype[Any], Path, str], Any] = {}


@dataclass(frozen=True)
class CompilerOptions:
    """What the user asks of the compilers.

    Attributes:
        ffcx: DOLFINx's `form_compiler_options`.
        jit: Its `jit_options`.
    """

    ffcx: Mapping[str, Any] = field(default_factory=dict)
    jit: Mapping[str, Any] = field(default_factory=dict)

    def signature(self, form: ufl.Form) -> str:
        """A form's signature, followed by the options that may change its values."""
        changed = (
            f" {name}={self.ffcx[name]}"
            for name, (_, default, *_) in sorted(FFCX_DEFAULT_OPTIONS.items())
            if name not in ("scalar_type", "verbosity") and self.ffcx.get(name, default) != default
        )
        return str(form.signature()) + "".join(changed)


DEFAULTS = CompilerOptions()


def compile_form(
    comm: MPI.Intracomm, form: ufl.Form, dtype: np.dtype[Any], options: CompilerOptions = DEFAULTS
) -> Any:
    """FFCx's kernels for a form. Collective.

    An interrupted compiler leaves a lock in FFCx's cache, for which every later run would wait in
    vain. It may also belong to a live process, so it is left alone and a spare folder is used.
    """
    compiled = None
    for turn in (comm.rank == 0, comm.rank > 0):  # the others find the first rank's in the cache
        with together(comm):
            if turn:
                compiled = _compile(form, dtype, options)
    return compiled


def _compile(form: ufl.Form, dtype: np.dtype[Any], options: CompilerOptions) -> Any:
    given = jit.get_options(dict(options.jit))
    cache, flags = Path(given["cache_dir"]), given["cffi_extra_compile_args"]
    if flags == _DOLFINX_FLAGS and "cffi_extra_compile_args" not in options.jit:
        flags = _FLAGS  # a user's own stand
    if (key := (form.signature(), dtype, cache, repr(options))) in _KERNELS:
        return _KERNELS[key]
    for folder in (cache, *(cache / f"spare-{k}" for k in range(_SPARE_CACHES))):
        try:
            # A form that FFCx refuses while it holds its lock would leave the lock behind.
            analyze_ufl_objects([form], dtype.type)
            for_ffcx = {**options.ffcx, "scalar_type": dtype.type}
            for_jit = {**options.jit, "cache_dir": folder, "cffi_extra_compile_args": flags}
            compiled = fem.compile_form(MPI.COMM_SELF, form, for_ffcx, for_jit)
            compiled.ufl_form = None  # it would keep its mesh alive
            return _KERNELS.setdefault(key, compiled)
        except TimeoutError:
            continue
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # some of UFL's errors are no Exceptions
            raise LmorError(
                f"A form could not be compiled: {error!r}. It must be one that dolfinx.fem.form "
                f"accepts, and {cache} must be writable."
            ) from error
    raise LmorError(f"Interrupted runs have left the form compiler's cache locked; delete {cache}.")
