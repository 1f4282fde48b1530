"""Meshes from gmsh."""
