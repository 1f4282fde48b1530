"""Calling the C file beside a module with NumPy arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.linalg.compiled import ffi, load

_C_TYPES = {
    np.dtype(dtype): ffi.typeof(f"{name}[]")
    for dtype, name in [
        (float, "double"),
        (complex, "double"),
        (bool, "uint8_t"),
        (np.uint8, "uint8_t"),
        (np.int32, "int32_t"),
        (np.uint64, "uint64_t"),
    ]
}


class Loops:
    """The functions of the C file that has a module's name. It is compiled at the first call.

    An array is passed as a pointer, and refused unless it is contiguous and of the declared type.
    A complex number is two doubles.
    """

    def __init__(self, module_file: str) -> None:
        self._source = Path(module_file).with_suffix(".c")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """The C function of that name."""
        if name.startswith("_"):
            raise AttributeError(name)
        function = getattr(load(self._source), name)

        def call(*arguments: Any) -> Any:
            return function(*[_pointer(a) if isinstance(a, np.ndarray) else a for a in arguments])

        setattr(self, name, call)
        return call


def _pointer(array: np.ndarray) -> Any:
    return ffi.from_buffer(_C_TYPES[array.dtype], array)
