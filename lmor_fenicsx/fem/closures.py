"""A hash of the data that a Python function can reach, to notice edits between its calls."""

import functools
import sys
import sysconfig
import types
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import numpy as np
from dolfinx import fem

from lmor_fenicsx.runtime.records import digest

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def reachable_data(function: Callable[..., Any]) -> str:
    """Hash the numbers, strings, arrays, Constants and Functions that a function can read.

    The search starts at its closure, its defaults and the globals that it names. It follows
    containers, other functions, and those attributes that some function on the way names. It does
    not enter installed packages. The hash is for comparison within one process.
    """
    names: set[str] = {"__call__"}
    while True:  # a function met late may name an attribute of an object met early
        count, found = len(names), []
        seen: dict[int, Any] = {}
        pending: list[Any] = [function]
        while pending:
            value = pending.pop()
            if (data := _data(value)) is not None:
                found.append(data)
            elif id(value) not in seen:
                seen[id(value)] = value
                pending += _parts(value, names)
        if len(names) == count:
            return digest(found)


def _data(value: Any) -> Any:
    if isinstance(value, fem.Constant | fem.Function):
        return value.value if isinstance(value, fem.Constant) else value.x.array
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.tobytes()
    if isinstance(value, types.CodeType):
        return hash(value)
    return repr(value) if isinstance(value, Number | str | bytes | np.generic | None) else None


def _parts(value: Any, names: set[str]) -> list[Any]:
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return [len(value), *value]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, types.FunctionType):
        parts: list[Any] = [value.__code__, value.__defaults__, value.__kwdefaults__]
        parts += [c.cell_contents for c in value.__closure__ or () if _is_filled(c)]
        if _is_installed(sys.modules.get(value.__module__)):
            return parts
        own = _names(value.__code__)
        names |= own
        return parts + [value.__globals__[n] for n in sorted(own & value.__globals__.keys())]
    if isinstance(value, types.ModuleType) and _is_installed(value):
        return []
    classes = value.__mro__ if isinstance(value, type) else type(value).__mro__
    holders = [value, *(c for c in classes if not _is_installed(sys.modules.get(c.__module__)))]
    tables = [getattr(holder, "__dict__", {}) for holder in holders]
    parts = [table[name] for table in tables for name in sorted(names & table.keys())]
    slots = [part for part in parts if isinstance(part, types.MemberDescriptorType)]
    return parts + [getattr(value, slot.__name__, None) for slot in slots]


def _is_filled(cell: types.CellType) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:
        return False


def _names(code: types.CodeType) -> set[str]:
    nested = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    return set(code.co_names).union(*nested)


def _is_installed(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    path = getattr(module, "__file__", None)
    return path is None or path.startswith(_INSTALLED) or module.__name__.startswith("lmor_fenicsx")
