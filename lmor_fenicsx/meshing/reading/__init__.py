"""Reading a whole mesh from a gmsh file or model."""
