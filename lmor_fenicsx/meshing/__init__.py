"""Meshes from gmsh, whole or subdomain by subdomain."""

from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import Mesher, create_local_mesh
from lmor_fenicsx.meshing.local.subdomain_mesh import SubdomainMesh
from lmor_fenicsx.meshing.reading.arrays import Group

__all__ = ["Grid", "Group", "Mesher", "SubdomainMesh", "create_local_mesh"]
