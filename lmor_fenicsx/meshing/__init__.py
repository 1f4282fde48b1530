"""Meshes from gmsh."""

from lmor_fenicsx.meshing.read import read_mesh
from lmor_fenicsx.meshing.tagged import TaggedMesh

__all__ = ["TaggedMesh", "read_mesh"]
