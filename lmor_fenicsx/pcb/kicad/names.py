"""Names as KiCad stores them, as it shows them, and as a user may type them."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches

from lmor_fenicsx.errors import LmorError

_ESCAPED = {
    "backslash": "\\",
    "bar": "|",
    "brace": "{",
    "colon": ":",
    "comma": ",",
    "dblquote": '"',
    "dollar": "$",
    "gt": ">",
    "lt": "<",
    "quote": "'",
    "return": "\n",
    "slash": "/",
    "space": " ",
    "tab": "\t",
}
ESCAPE = re.compile(rf"\{{({'|'.join(_ESCAPED)})\}}")
# After one of these, braces enclose a variable, an overbar, a superscript or a subscript.
_SHOWN_ESCAPE = re.compile(rf"(?<![$~^_]){ESCAPE.pattern}")


def unescaped(name: str) -> str:
    """A name as KiCad shows it: "/SDA/MOSI" for "/SDA{slash}MOSI"."""
    return _SHOWN_ESCAPE.sub(lambda match: _ESCAPED[match[1]], str(name))


class ByNet[T](dict[str, T]):
    """Values by the names that KiCad shows, which can be indexed by the stored names too."""

    def __missing__(self, name: str) -> T:
        """The value of a name that has escapes."""
        if (shown := unescaped(name)) in self:
            return self[shown]
        raise KeyError(name)


def _plain(name: str) -> str:
    """Without escapes, and with an overbar as up to KiCad 5: ~CS for ~{CS}."""
    name = ESCAPE.sub(lambda match: _ESCAPED[match[1]], name).strip()
    return re.sub(r"~\{([^{}]*)\}", r"~\1~", name).removesuffix("~") or name


# From the strictest comparison to the most lenient.
_FORMS: tuple[Callable[[str], str], ...] = (
    str.strip,
    _plain,
    lambda name: name.strip().casefold(),
    lambda name: _plain(name).casefold(),
)


class Spellings:
    """Finds a name whatever its letter case, its escapes and the blanks around it."""

    def __init__(self, known: Iterable[str], owner: str, kind: str) -> None:
        self._known, self._owner, self._kind = set(known), owner, kind
        self._tables: list[dict[str, list[str]]] = [defaultdict(list) for _ in _FORMS]
        for form, table in zip(_FORMS, self._tables, strict=True):
            for name in sorted(self._known):
                table[form(name)].append(name)

    def find(self, name: str) -> str:
        """The known name that is closest to this one, which must be the only one so close."""
        if not isinstance(name, str):
            raise LmorError(f"{self._owner} has no {self._kind} {name!r}; pass its name as text.")
        if name in self._known:
            return name
        for form, table in zip(_FORMS, self._tables, strict=True):
            if len(found := table.get(form(name), [])) == 1:
                return found[0]
            if found:
                raise LmorError(
                    f"{self._owner} has more than one {self._kind} like {name!r}: {found}. "
                    "Spell it exactly as one of these."
                )
        raise unknown(name, self._known, self._owner, self._kind)


def unknown(name: str, known: Collection[str], owner: str, kind: str) -> LmorError:
    """The error for a name that is not known, which lists the likely ones."""
    shown = sorted(known)
    if len(shown) > 12:
        shown = get_close_matches(str(name), shown, n=6, cutoff=0.3) or shown[:6]
    some = "" if len(shown) == len(known) else f"{len(known)}, among them "
    return LmorError(f"{owner} has no {kind} {name!r}; it has {some}{shown}.")
