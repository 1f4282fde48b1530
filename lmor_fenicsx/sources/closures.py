"""A hash of the data that a Python function can reach, to notice edits between its calls."""

import abc
import copyreg
import dis
import functools
import pickle
import sys
import sysconfig
import types
from collections.abc import Callable
from numbers import Number
from typing import Any, Generic

import numpy as np
import ufl
from dolfinx import fem

from lmor_fenicsx.runtime.records import digest

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_STATELESS = object, abc.ABC, Generic
_REFLECTION = {"getattr", "attrgetter", "vars", "__dict__", "asdict", "astuple", "globals", "eval"}
"""Code that names one of these may read what it does not name."""
_BOOKKEEPING = {"__init__", "__post_init__", "__repr__", "__eq__"}
"""These name every attribute, so following them would hash a user's results too."""


class _UnreadableError(Exception):
    """Something may change without a trace in the hash."""


def reachable_data(function: Callable[..., Any]) -> str | None:
    """Hash what a function can read from memory; None if some of it cannot be read.

    The search starts at its closure, its defaults and the globals that it names. It follows
    containers and other functions. Of the user's objects it follows the attributes that some
    function on the way names, and of a library's all that pickle would store. The globals of
    installed packages, other than the function's own, count as constant. The hash is for
    comparison within one process.
    """
    inner = function
    while isinstance(inner, functools.partial):
        inner = inner.func
    search = _Search(_package(str(getattr(inner, "__module__", None))))
    try:
        while True:  # a function met late may name an attribute of an object met early
            count, found = len(search.names), search.run(function)
            if len(search.names) == count:
                return digest(found)
    except _UnreadableError:
        return None


class _Search:
    """Collects the attribute names that it meets. `package` is the user's, even if installed."""

    def __init__(self, package: str) -> None:
        self.names: set[str] = set()
        self._packages = package, "__main__"

    def run(self, start: Any) -> list[Any]:
        found: list[Any] = []
        seen: dict[int, tuple[int, Any]] = {}  # holding the objects keeps their ids apart
        pending = [start]
        while pending:
            value = pending.pop()
            if (data := _data(value)) is not None:
                found.append(data)
            elif id(value) in seen:  # which of several shared objects stands here is data too
                found.append(["again", seen[id(value)][0]])
            else:
                seen[id(value)] = len(seen), value
                parts = self._parts(value)
                found.append([type(value).__qualname__, len(parts)])
                pending += parts
        return found

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (dict, types.MappingProxyType):
            return [*value.keys(), *value.values()]
        if type(value) in (list, tuple, set, frozenset):
            return list(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, types.MemberDescriptorType):
            return []
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        if isinstance(value, types.ModuleType):
            own = self._is_own(value.__name__)
            return self._named(vars(value)) if own else [value.__name__]
        is_class = isinstance(value, type)
        classes = [c for c in (value if is_class else type(value)).__mro__ if c not in _STATELESS]
        own_classes = [c for c in classes if self._is_own(c.__module__)]
        parts = [part for c in own_classes for part in self._of_class(c, is_class)]
        if is_class:
            return [value.__module__, value.__qualname__, *parts]
        if own_classes != classes:
            return parts + _state(value)
        slots = [part for part in parts if isinstance(part, types.MemberDescriptorType)]
        parts += [getattr(value, slot.__name__, None) for slot in slots]
        return parts + self._named(getattr(value, "__dict__", {}))

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        space, code = function.__globals__, function.__code__
        own = self._is_own(str(space.get("__name__")))
        if not own and space.get(function.__qualname__) is function:
            return [code]
        parts: list[Any] = [code, function.__defaults__, function.__kwdefaults__]
        parts += [c.cell_contents for c in function.__closure__ or () if _is_filled(c)]
        if not own:
            return parts
        names, loaded, imported = _names(code)
        if names & _REFLECTION:
            raise _UnreadableError
        self.names |= names
        parts += [space[name] for name in sorted(loaded & space.keys())]
        # An import may be relative, and binds the outermost package unless it has a `from`.
        for name in sorted(imported):
            paths = name, _package(name), f"{space.get('__package__')}.{name}".rstrip(".")
            parts += [sys.modules[path] for path in paths if path in sys.modules]
        return parts + self._named(vars(function))

    def _of_class(self, kind: type, is_called: bool) -> list[Any]:
        """The named attributes, and the methods that syntax calls, such as `__getitem__`."""
        special = [
            member
            for name, member in vars(kind).items()
            if name.startswith("__") and isinstance(member, types.FunctionType | staticmethod)
            if is_called or name not in _BOOKKEEPING
        ]
        return self._named(vars(kind)) + special

    def _named(self, table: Any) -> list[Any]:
        return [table[name] for name in sorted(self.names & table.keys())]

    def _is_own(self, name: str) -> bool:
        if _package(name) == "lmor_fenicsx":
            return False
        if _package(name) in self._packages or name not in sys.modules:
            return True
        module = sys.modules[name]
        path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
        return bool(path) and not path.startswith(_INSTALLED)


def _data(value: Any) -> Any:
    if isinstance(value, fem.Constant):
        return _data(value.value)
    if isinstance(value, fem.Function):
        return _data(value.x.array), _data(value.function_space.mesh.geometry.x)
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.shape, str(value.dtype), digest(value.tobytes())
    if isinstance(value, types.CodeType):
        return hash(value)
    plain = Number | str | bytes | np.generic | ufl.AbstractFiniteElement | None
    return repr(value) if isinstance(value, plain) else None


def _state(value: Any) -> list[Any]:
    """What pickle would store of an object, one level deep."""
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        state = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(state, str):  # pickled by name, as a library's ufunc or a cached function is
            return [pickle.dumps(value), getattr(value, "__dict__", None)]
        return [*state[:3], *(list(items or ()) for items in state[3:5])]
    except Exception as error:  # pickling runs the class' own code, which may raise anything
        raise _UnreadableError from error


def _is_filled(cell: types.CellType) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:
        return False


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[set[str], set[str], set[str]]:
    """All names in some code, those that it loads as globals, and the modules that it imports."""
    steps = list(dis.get_instructions(code))
    names = set(code.co_names)
    loaded = {s.argval for s in steps if "GLOBAL" in s.opname or s.opname == "LOAD_NAME"}
    imported = {s.argval for s in steps if s.opname == "IMPORT_NAME"}
    for nested in (c for c in code.co_consts if isinstance(c, types.CodeType)):
        for own, theirs in zip((names, loaded, imported), _names(nested), strict=True):
            own |= theirs
    return names, loaded, imported


def _package(module: str) -> str:
    return module.partition(".")[0]
