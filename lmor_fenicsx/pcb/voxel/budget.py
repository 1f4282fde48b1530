"""What a voxel model will cost, known before any heavy work."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.pcb.voxel.voxels import VoxelModel
from lmor_fenicsx.runtime.machine import memory_of_a_rank


@dataclass(frozen=True)
class Budget:
    """A model's size.

    Attributes:
        voxels: Along x, y and z.
        subdomains: Their number.
        unknowns: Of the whole lattice; a board that does not fill it has fewer.
        gigabytes: The memory expected on all ranks together, to a factor of about two.
    """

    voxels: tuple[int, ...]
    subdomains: int
    unknowns: int
    gigabytes: float

    def __str__(self) -> str:
        """One line."""
        return (
            f"{' x '.join(map(str, self.voxels))} voxels in {self.subdomains} subdomains: "
            f"{self.unknowns:,} unknowns, about {self.gigabytes:.2g} GB"
        )

    def check(self, comm: MPI.Intracomm) -> None:
        """Refuse a model that the machines' memory cannot hold. Collective."""
        there = comm.size * memory_of_a_rank(comm) / 1e9
        if self.gigabytes > there:
            raise LmorError(
                f"The model ({self}) does not fit into {there:.3g} GB of memory. Crop it to a "
                "region, choose a coarser pitch, or run on more machines."
            )


def budget_of(model: VoxelModel) -> Budget:
    """Count the unknowns, and the bytes of the blocks, Schur complements and reduced functions."""
    lattice, waves = model.lattice, model.lattice.sheets
    nx, ny, nz = lattice.shape
    nodes = (nx + 1) * (ny + 1) * (nz + 1)
    unknowns = (
        nx * (ny + 1) * (nz + 1) + (nx + 1) * (ny * (nz + 1) + (ny + 1) * nz) if waves else nodes
    )
    across_x, across_y = (len(cuts) - 1 for cuts in lattice.cuts)
    walls = min(across_x - 1, 2) * ny / across_y + min(across_y - 1, 2) * nx / across_x
    shared = walls * (nz + 1) * (2 if waves else 1)
    # Waves have four matrices, and complex factors and Schur complements at several frequencies.
    per_unknown, per_entry = (3500, 120) if waves else (1400, 8)
    schur = across_x * across_y * per_entry * np.minimum(shared, 4000) ** 2
    return Budget(
        lattice.shape, across_x * across_y, unknowns, 0.5 + (per_unknown * unknowns + schur) / 1e9
    )
