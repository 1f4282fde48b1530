"""The command line of a command of `lmor pcb`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from lmor_fenicsx.boards.cli import units
from lmor_fenicsx.boards.cli.flags import FLAGS, Flag, path
from lmor_fenicsx.errors import LmorError

_MODEL = "help output stackup pitch region net subdomains tol store"
_FIRST_RELEASE = {
    "info": "help output stackup draw",
    "heat": f"{_MODEL} power convection laminate",
    "sweep": f"{_MODEL} ports band points resistance thickest air",
}
"""An abbreviation that fits just one of these flags means that one, whatever was added since."""

type Group = tuple[Flag | None, list[str]]


class CommandParser(argparse.ArgumentParser):
    """Leaves `command`, `board`, and in `given` the values of the flags that were typed."""

    def __init__(self, *, command: str, **settings: Any) -> None:
        super().__init__(**settings)
        self._command, self._flags = command, FLAGS[command]
        # argparse itself takes -40C, -1e-3 and the net -5V for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")
        self.set_defaults(command=command, parser=self)
        self.add_argument("board", type=path, help="a .kicad_pcb file")
        for flag in self._flags.values():
            self.add_argument(f"--{flag.name}", default=argparse.SUPPRESS, **_keywords(flag))

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the words, and read their values."""
        words: list[str] = []
        try:
            for flag, group in _board_first(self._groups(args)):
                words += group if flag is None else flag.joined(group)
            found, rest = super().parse_known_args(words, namespace)
            found.given = {}
            for flag in self._flags.values():
                if (typed := vars(found).pop(flag.key, None)) is not None:
                    typed = [typed] if isinstance(typed, str) else typed
                    found.given[flag.key] = flag.value(typed) if flag.read else typed
        except LmorError as error:
            self.error(f"argument --{flag.name}: {error}" if flag else str(error))
        return found, rest

    def _groups(self, words: Sequence[str]) -> list[Group]:
        """The words, cut before each flag, whose abbreviation is written out."""
        groups: list[Group] = [(None, [])]
        for k, word in enumerate(words):
            if word == "--":
                return [*groups, (None, list(words[k:]))]
            if word.startswith("--"):
                typed, equals, value = word[2:].partition("=")
                name = self._written_out(typed)
                groups.append((self._flags.get(name), [f"--{name}{equals}{value}"]))
            else:
                groups[-1][1].append(word)
        return groups

    def _written_out(self, typed: str) -> str:
        for names in _FIRST_RELEASE[self._command].split(), self._flags:
            fitting = [name for name in names if name.startswith(typed)]
            if len(fitting) == 1 and typed not in self._flags:
                return fitting[0]
        return typed


def _board_first(groups: list[Group]) -> list[Group]:
    """With the board in front, if it follows a flag that would take it for one more value."""
    (_, front), *rest = groups
    for flag, words in rest:
        if front or flag is None or flag.form in ("one", "repeated"):
            continue
        for k in range(2, len(words)):
            is_board = words[k].lower().endswith(".kicad_pcb")
            if flag.form == "one or each" and flag.quantity:
                is_value = units.split(words[k])[0] or flag.quantity.has_unit(words[k])
                is_board |= not is_value or "/" in words[k] or ".kicad_pcb" in words[k]
            if is_board:
                front, words[k:] = words[k:], []
                break
    return [(None, front), *rest]


def _keywords(flag: Flag) -> dict[str, Any]:
    """For `add_argument`, which collects the words and does not read them."""
    if flag.read is None:
        return {"action": argparse.BooleanOptionalAction, "help": flag.help}
    default = f"{flag.default:g}" if isinstance(flag.default, float) else flag.default
    count = {"nargs": len(flag.metavar)} if isinstance(flag.metavar, tuple) else {}
    forms: dict[str, dict[str, Any]] = {
        "one": count,
        "one or each": {"nargs": "+"},
        "list": {"nargs": "+"},
        "repeated": {"action": "extend" if count else "append", **count},
        "table": {"nargs": "+", "action": "extend"},
    }
    text = flag.help if default is None else f"{flag.help} (default: {default})"
    return {"metavar": flag.metavar, "help": text, **forms[flag.form]}
