"""Meshes from gmsh, whole or subdomain by subdomain."""

from lmor_fenicsx.meshing.arrays import Group
from lmor_fenicsx.meshing.grid import Grid
from lmor_fenicsx.meshing.local_mesh import Mesher, create_local_mesh
from lmor_fenicsx.meshing.subdomain_mesh import SubdomainMesh

__all__ = ["Grid", "Group", "Mesher", "SubdomainMesh", "create_local_mesh"]
