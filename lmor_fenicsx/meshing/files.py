"""gmsh's file formats: .msh meshes and .geo scripts."""

import codecs
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.meshing.arrays import MeshArrays, extract_arrays
from lmor_fenicsx.meshing.session import import_gmsh, private_model

NOT_PERIODIC = (
    "The mesh is marked periodic, but periodicity is not applied: the matched boundaries are "
    "ordinary, separate boundaries."
)

# A script may set any option or variable of the process, or end it; so it gets its own process.
MESH_A_SCRIPT = """
import sys
import gmsh

script, output = sys.argv[1:]
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.open(script)
    if not any(len(gmsh.model.mesh.getElementTypes(dim)) for dim in (2, 3)):
        gmsh.model.mesh.generate(3)
    for option, value in dict(
        Binary=1, Format=1, MshFileVersion=4.1, PartitionSplitMeshFiles=0, SaveAll=1
    ).items():
        gmsh.option.setNumber("Mesh." + option, value)
    gmsh.write(output)
except Exception as error:
    sys.exit(str(error))
"""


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


def model_warnings(model: Any, arrays: MeshArrays) -> list[str]:
    """What a gmsh model asks for that its arrays do not have."""
    notes = []
    if any(model.mesh.getPeriodic(dim, [tag])[0] != tag for dim, tag in model.getEntities()):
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
    import_gmsh()  # for its advice, if gmsh is missing
    script = _without_byte_order_mark(content)
    if script != content:
        if re.search(rb"\b(Include|Merge|ShapeFromFile)\b", script):
            raise LmorError(
                "gmsh cannot read a script with a byte-order mark. Save it as plain UTF-8."
            )
        path = folder / path.name
        path.write_bytes(script)
    output = folder / "generated.msh"
    result = subprocess.run(
        [sys.executable, "-P", "-c", MESH_A_SCRIPT, path.absolute(), output],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if result.returncode != 0:
        cause = result.stderr.strip() or f"it ended with status {result.returncode}"
        raise LmorError(f"gmsh could not mesh the script: {cause}")
    if not output.exists():
        raise LmorError("The script ends gmsh before the mesh can be taken. Remove its Exit.")
    arrays, notes = _read_msh(output.read_bytes(), folder)
    return arrays, notes if b"Mesh.SaveAll" in script else notes + _ungrouped_cells(arrays)


def _ungrouped_cells(arrays: MeshArrays) -> list[str]:
    """gmsh itself would leave such cells out of a file, and some scripts make holes that way."""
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
    is_version_2 = header[2] == b"2"

    # What follows the elements is left out: fields there would become views in the user's session.
    copy = folder / "mesh.msh"
    copy.write_bytes(content[header.start(1) : end] + b"$EndElements\n")
    with private_model({"Mesh.SwitchElementTags": is_version_2}) as gmsh:
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises nothing more specific
            cause = str(error).replace(str(copy), "the file")
            raise LmorError(f"The file is damaged; save it again. gmsh says: {cause}") from error
        if is_version_2:
            _group_by_entity(gmsh.model)
        arrays = extract_arrays(gmsh.model, _physical_names(content))
        notes = model_warnings(gmsh.model, arrays)
    if re.search(rb"\$Periodic\s+[^0\s]", content[end:]):
        notes.append(NOT_PERIODIC)
    return arrays, notes


def _group_by_entity(model: Any) -> None:
    """Make a group of each entity of a version 2 file that was read with its tags switched.

    That format gives groups to elements, but gmsh gives them to entities, and so it would merge
    the groups of a file that has all elements on one entity, as converters write them. With the
    tags switched there is an entity for each group, numbered like it.
    """
    model.removePhysicalGroups()
    entities: dict[tuple[int, int], list[int]] = {}
    for dim, entity in model.getEntities():
        parent_dim, parent = model.getParent(dim, entity)
        group = abs(parent if parent_dim == dim else entity)
        if entity < 0:  # to gmsh's functions, a negative tag means all entities
            positive = max(0, *(tag for _, tag in model.getEntities(dim))) + 1
            model.setTag(dim, entity, positive)
            entity = positive
        if group != 0 and parent_dim <= dim:
            entities.setdefault((dim, group), []).append(entity)
    for (dim, group), tags in entities.items():
        model.addPhysicalGroup(dim, tags, group)


def _physical_names(content: bytes) -> dict[tuple[int, int], str]:
    """The names by (dimension, number). gmsh does not tell those of empty groups."""
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    lines = re.findall(rb'(\d)[ \t]+-?(\d+)[ \t]+"(.*)"', section[1]) if section else []
    try:
        return {(int(dim), int(tag)): name.decode() for dim, tag, name in lines}
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="backslashreplace")
        raise LmorError(f'The group name "{name}" is not UTF-8. Save the file as UTF-8.') from error
