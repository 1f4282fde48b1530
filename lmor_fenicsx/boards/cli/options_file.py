"""Options from a TOML file, whose keys are the flags' names."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lmor_fenicsx.boards.cli.flags import FACES, FLAGS, Flag
from lmor_fenicsx.errors import LmorError

MOST_BYTES = 2**20
_KEYS = {name for flags in FLAGS.values() for name in flags} - {"options"}
_SPELLING = (
    'Write each option once, as `pitch = 0.2` or `U1 = "50mW"`: with a decimal point, and with '
    "straight quotes around units, paths, and names that have more than letters and digits."
)


def read_options(path: Path, command: str) -> dict[str, Any]:
    """The values that a file gives to a command's flags, by their keys. Not collective."""
    try:
        top = _by_name(_parse(path), {*_KEYS, *FLAGS})
        sections = {name: top.pop(name, {}) for name in FLAGS}
        for name, section in sections.items():
            if not isinstance(section, dict):
                raise LmorError(f"`{name}` is a command; put its options below a line [{name}].")
            sections[name] = _by_name(section, _KEYS & FLAGS[name].keys(), f" in [{name}]")
        shared, own = (_values(table, command, path.parent) for table in (top, sections[command]))
    except LmorError as error:
        raise LmorError(f"{path}: {error}") from None
    return overlaid(shared, own)


def overlaid(lower: Mapping[str, Any], upper: Mapping[str, Any]) -> dict[str, Any]:
    """Two sets of options, of which the upper wins: in a table such as `power`, part by part."""
    merged = {**lower, **upper}
    for key, table in upper.items():
        if isinstance(table, dict):
            names = {name.casefold() for name in table}
            kept = {n: v for n, v in (lower.get(key) or {}).items() if n.casefold() not in names}
            merged[key] = kept | table
    if "convection" in upper:
        merged |= {face: upper.get(face) for face in FACES}
    return merged


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise LmorError(f"{error.strerror}. Pass a file of options.") from None
    if len(data) > MOST_BYTES or data.startswith(b"(kicad"):
        raise LmorError("this is no file of options. Pass a short TOML file.")
    # Text that was pasted from a web page has no-break spaces.
    lines = re.split("\r\n?|\n", _decoded(data).replace("\xa0", " "))
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        at = re.search(r"at line (\d+)", str(error))
        line = f" in {lines[int(at[1]) - 1].strip()[:80]!r}" if at else ""
        raise LmorError(f"{error}{line}. {_SPELLING}") from None


def _decoded(data: bytes) -> str:
    """The text as editors save it. Windows' older ones write their code page, with µ and °."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    raise LmorError("this is not text in a known encoding. Save the file as UTF-8.")


def _name(key: str) -> str:
    return key.strip().lower().replace("_", "-").removeprefix("--")


def _by_name(table: Mapping[str, Any], known: set[str], where: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        if (name := _name(key)) in ("board", "options"):
            raise LmorError(f"`{key}` cannot be in a file; give it on the command line.")
        if name not in known:
            close = get_close_matches(name, known, n=2)
            mend = f"did you mean {' or '.join(close)}?" if close else ""
            mend = mend or f"choose from {', '.join(sorted(known))}."
            raise LmorError(f"there is no option {key!r}{where}; {mend}")
        if name in found:
            raise LmorError(f"`{name}` is there twice; give it once.")
        found[name] = value
    return found


def _values(table: Mapping[str, Any], command: str, folder: Path) -> dict[str, Any]:
    values = {}
    for name, flag in FLAGS[command].items():
        if name in table:
            try:
                value = _value(flag, table[name])
            except LmorError as error:
                raise LmorError(f"{name}: {error}") from None
            values[flag.key] = folder / value if isinstance(value, Path) else value
    return values


def _value(flag: Flag, given: Any) -> Any:
    if flag.read is None:
        if not isinstance(given, bool):
            raise LmorError(f"{given!r} is not a switch; write true or false, without quotes.")
        return given
    if isinstance(given, dict) and flag.form == "table":
        return flag.value(list(_entries(given)))
    if given == []:
        return flag.default
    is_grouped = flag.form == "repeated" and isinstance(flag.metavar, tuple)
    if is_grouped and isinstance(given, list) and all(isinstance(each, list) for each in given):
        return [group for each in given for group in _value(flag, each) or ()]
    if isinstance(given, list):
        return flag.value([_word(each) for each in given])
    several = flag.form not in ("one", "repeated") or isinstance(flag.metavar, tuple)
    return flag.value(flag.joined(_word(given).split()) if several else [_word(given)])


def _entries(table: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A table as words NAME=VALUE. TOML reads the bare name J1.2 as a table within a table."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _entries(value, f"{prefix}{name}.")
        elif not prefix and name.islower() and _name(name) in _KEYS:
            raise LmorError(f"`{name}` is an option, not a part; move it above the first [table].")
        else:
            yield f"{prefix}{name}={_word(value)}"


def _word(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise LmorError(f"{value!r} does not fit here; give a number, or a text in quotes.")
    return str(value)
