"""Telling the user of an assignment that has no effect."""

import inspect
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from lmor_fenicsx.errors import LmorError, LmorWarning

_PACKAGE = __name__.partition(".")[0]
_FIXED = "It is fixed at creation, so create another."


class AssignmentError(LmorError, AttributeError):
    """An attribute was assigned that cannot be."""


class Absent:
    """An attribute that users look for in vain. A program may still set one of that name."""

    def __init__(self, why: str) -> None:
        self._why = why

    def __set_name__(self, owner: type, name: str) -> None:
        """Learn the attribute's name."""
        self._name = name

    def __get__(self, instance: object, owner: type) -> "Absent":
        """On an instance, raise an error that says why there is none."""
        if instance is None:
            return self
        raise AttributeError(f"A {owner.__name__} has no `{self._name}`. {self._why}")


class Guarded:
    """Once `_sealed`, an object refuses to have its fixed attributes assigned.

    A program may hang attributes of its own on it. Where such a name is that of a setting, the
    program may have meant to change the setting, and gets a warning. A user's subclass gets none,
    since it may well read the attribute.
    """

    _sealed = False
    _fixed: ClassVar[tuple[str, ...]] = ()
    """The plain attributes that are refused, like the properties that have no setter."""
    _unused: ClassVar[tuple[str, ...]] = ()
    """The arguments of the class that are no settings, so that a program may have their names."""
    _mends: ClassVar[Mapping[str, str]] = {}
    """What to do in place of assigning an attribute, by its name."""

    if not TYPE_CHECKING:  # or a type checker would accept any attribute

        def __setattr__(self, name: str, value: Any) -> None:
            if self._sealed and not name.startswith("_"):
                self._check_assignment(name, value)
            super().__setattr__(name, value)

    def _refuses(self, name: str, value: Any) -> bool:
        """Whether to refuse this value for a name that is no property."""
        return name in self._fixed

    def _check_assignment(self, name: str, value: Any) -> None:
        kind, mend = type(self), self._mends.get(name, _FIXED)
        found = getattr(kind, name, None)
        if found.fset is None if isinstance(found, property) else self._refuses(name, value):
            raise AssignmentError(f"`{name}` of a {kind.__name__} cannot be assigned. {mend}")
        if found is None and kind.__module__.partition(".")[0] == _PACKAGE:
            settings = {*self._mends, *inspect.signature(kind).parameters} - {*self._unused}
            if name in settings and name not in vars(self):
                message = f"Assigning `{name}` has no effect on a {kind.__name__}. {mend}"
                warnings.warn(message, LmorWarning, stacklevel=3)
