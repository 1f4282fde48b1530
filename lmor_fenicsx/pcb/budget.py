"""The path under which the API reference lists `Budget`."""

from lmor_fenicsx.pcb.voxel.budget import Budget as Budget
