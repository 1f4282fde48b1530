"""gmsh's file formats: .msh meshes and .geo scripts."""

import codecs
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.meshing.reading.arrays import MeshArrays, extract_arrays
from lmor_fenicsx.meshing.session import import_gmsh, private_model

NOT_PERIODIC = (
    "The mesh is marked periodic, but periodicity is not applied: the matched boundaries are "
    "ordinary, separate boundaries."
)

CONVERTER = Path(__file__).with_name("convert.py")

_DAMAGED = "The file is damaged; save or copy it again. gmsh could not read it"


def read_file(path: Path) -> tuple[MeshArrays, list[str]]:
    """The mesh of a .msh or .geo file, and warnings about it."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise LmorError(f"The file cannot be opened: {error.strerror}.") from error
    with tempfile.TemporaryDirectory(prefix="lmor-") as folder:
        if path.suffix.lower() == ".geo":
            return _read_geo(path, content, Path(folder))
        return _read_msh(content, Path(folder))


def is_periodic(model: Any) -> bool:
    """Whether a gmsh model has an entity whose mesh is to be the copy of another's."""
    return any(model.mesh.getPeriodic(dim, [tag])[0] != tag for dim, tag in model.getEntities())


def model_warnings(model: Any, arrays: MeshArrays) -> list[str]:
    """What a gmsh model asks for that its arrays do not have."""
    notes = []
    if is_periodic(model):
        notes.append(NOT_PERIODIC)
    if arrays.dim == 2 and model.getEntities(3):
        notes.append(
            "The model has volumes, but only surfaces have elements, so the mesh is a shell. For "
            "a solid, generate the mesh in 3D and put the volumes in a physical group."
        )
    return notes


def _without_byte_order_mark(content: bytes) -> bytes:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _read_geo(path: Path, content: bytes, folder: Path) -> tuple[MeshArrays, list[str]]:
    script = re.sub(rb"\r(?!\n)", b"\n", _without_byte_order_mark(content))
    if script != content:
        if re.search(rb"\b(Include|Merge|ShapeFromFile)\b", script):
            raise LmorError(
                "gmsh cannot read a script with a byte-order mark or bare CR line ends. "
                "Save it as plain UTF-8 with LF or CRLF."
            )
        path = folder / path.name
        path.write_bytes(script)
    mesh = _convert("script", path, folder, "gmsh could not mesh the script")
    if not mesh.exists():
        raise LmorError("The script ends gmsh before the mesh can be taken. Remove its Exit.")
    arrays, notes = _load(mesh, _physical_names(mesh.read_bytes()))
    return arrays, notes if b"Mesh.SaveAll" in script else notes + _ungrouped_cells(arrays)


def _ungrouped_cells(arrays: MeshArrays) -> list[str]:
    """A warning of cells in no group. gmsh would not save them, and scripts make holes that way."""
    grouped = [cells for group, cells in arrays.groups.items() if group.dim == arrays.dim]
    count = len(arrays.cells) - len(np.unique(np.concatenate(grouped))) if grouped else 0
    if count == 0:
        return []
    return [
        f"{count} of {len(arrays.cells)} cells are in no physical group, and are kept. Delete "
        "their surfaces or volumes to make a hole, or confirm them with Mesh.SaveAll = 1."
    ]


def _read_msh(content: bytes, folder: Path) -> tuple[MeshArrays, list[str]]:
    content = _without_byte_order_mark(content).lstrip()
    # gmsh would run anything without this header as a script.
    header = re.match(
        rb"(?s:\$Comments.*?\$EndComments\s*)?(\$MeshFormat\s+([24])\S*\s+([01])\s)", content
    )
    if header is None:
        raise LmorError(
            "The file is not a gmsh mesh: it does not begin with $MeshFormat and a version 2 or 4. "
            "Save the mesh from gmsh as .msh 4.1 or 2.2; the name of a script must end in .geo."
        )
    end = content.rfind(b"$EndElements")
    if end < 0:
        raise LmorError("The file has no elements, or is cut short. Save or copy it again.")
    # Periodic links and fields, which follow the elements, are not used and need not be sound.
    copy = folder / "mesh.msh"
    sections = content[header.start(1) : end] + b"$EndElements\n"
    if header[3] == b"0":  # text, in which gmsh would skip sections where line ends are mixed
        sections = sections.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    copy.write_bytes(sections)
    mesh = _convert(f"msh{header[2].decode()}", copy, folder, _DAMAGED)
    arrays, notes = _load(mesh, _physical_names(content))
    if re.search(rb"\$Periodic\s+[^0\s]", content[end:]):
        notes.append(NOT_PERIODIC)
    return arrays, notes


def _convert(kind: str, source: Path, folder: Path, failure: str) -> Path:
    import_gmsh()  # for its advice, if gmsh is missing
    target = folder / "converted.msh"
    result = subprocess.run(
        [sys.executable, "-P", CONVERTER, kind, source.absolute(), target],
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if result.returncode != 0:
        said = result.stderr.replace(f"{folder}{os.sep}", "").strip()
        said = said if result.returncode == 1 else "it crashed"
        raise LmorError(f"{failure}: {said}." if said else f"{failure}.")
    return target


def _load(path: Path, names: dict[tuple[int, int], str]) -> tuple[MeshArrays, list[str]]:
    with private_model() as gmsh:
        try:
            gmsh.merge(str(path))
        except Exception as error:  # gmsh converts some damaged files into nonsense, unawares
            raise LmorError(f"{_DAMAGED}: {error}") from error
        arrays = extract_arrays(gmsh.model, names)
        return arrays, model_warnings(gmsh.model, arrays)


def _physical_names(content: bytes) -> dict[tuple[int, int], str]:
    """The names by (dimension, number). gmsh does not tell those of empty groups."""
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    lines = re.findall(rb'(\d)[ \t]+-?(\d+)[ \t]+"([^\r\n]*)"', section[1]) if section else []
    try:
        return {(int(dim), int(tag)): name.decode() for dim, tag, name in lines}
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="backslashreplace")
        raise LmorError(f'The group name "{name}" is not UTF-8. Save the file as UTF-8.') from error
