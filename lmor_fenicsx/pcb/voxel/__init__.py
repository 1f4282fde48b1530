"""A board as a lattice of voxels, meshed tile by tile."""
