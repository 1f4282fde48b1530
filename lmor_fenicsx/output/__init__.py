"""Files for ParaView, and the canvas on which 2D meshes are drawn."""
