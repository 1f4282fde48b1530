"""A program that has gmsh turn a user's file into a clean .msh file of version 4.1.

    python convert.py {script,msh2,msh4} SOURCE TARGET

It runs in a process of its own, because gmsh crashes on some damaged meshes, and a script may set
any option or end the process. It imports nothing of the package, so that it does not start MPI.
"""

import sys
from typing import Any

SAVE_OPTIONS = {
    "Mesh.Binary": 1,
    "Mesh.Format": 1,
    "Mesh.MshFileVersion": 4.1,
    "Mesh.PartitionSplitMeshFiles": 0,
    "Mesh.SaveAll": 1,
}


def convert(kind: str, source: str, target: str) -> None:
    """Load `source`, mesh it if it is a script that has not done so, and save all elements."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.SwitchElementTags", kind == "msh2")
    gmsh.open(source)
    if kind == "msh2":
        group_by_entity(gmsh.model)
    if kind == "script" and not any(len(gmsh.model.mesh.getElementTypes(d)) for d in (2, 3)):
        gmsh.model.mesh.generate(3)
    for option, value in SAVE_OPTIONS.items():
        gmsh.option.setNumber(option, value)
    gmsh.write(target)


def group_by_entity(model: Any) -> None:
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


if __name__ == "__main__":
    # gmsh does without NumPy, whose import would take longer than most conversions.
    sys.modules["numpy"] = None  # type: ignore[assignment]
    try:
        convert(*sys.argv[1:])
    except UnicodeDecodeError as error:  # gmsh's message quotes one byte of a longer character
        sys.exit(error.object.decode(errors="backslashreplace"))
    except Exception as error:  # gmsh raises nothing more specific
        sys.exit(str(error))
