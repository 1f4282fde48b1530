"""Meshes from gmsh, whole or subdomain by subdomain."""

from lmor_fenicsx.meshing.arrays import Group
from lmor_fenicsx.meshing.grid import Grid
from lmor_fenicsx.meshing.local_mesh import LocalMesh, Mesher, SubdomainMesh, create_local_mesh
from lmor_fenicsx.meshing.read import read_mesh
from lmor_fenicsx.meshing.tagged import TaggedMesh

__all__ = [
    "Grid",
    "Group",
    "LocalMesh",
    "Mesher",
    "SubdomainMesh",
    "TaggedMesh",
    "create_local_mesh",
    "read_mesh",
]
