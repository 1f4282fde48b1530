"""Two examples of the solver Palace (awslabs/palace), whose meshes and results are not distributed.

Each model takes the data folder, and returns the tagged mesh, the space, the equation and the
conditions.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import lmor_fenicsx as lmor
from lmor_fenicsx import physics


def coplanar_lines(folder, degree=2, comm=MPI.COMM_WORLD):
    """Two coplanar lines on sapphire, in micrometres, with four lumped ports of two gaps each."""
    data = lmor.read_mesh(Path(folder) / "meshes" / "palace_cpw_lumped_0.msh", comm)
    V = fem.functionspace(data.mesh, ("N1curl", degree))
    matrices = fem.functionspace(data.mesh, ("DG", 0, (3, 3)))

    def material(air, sapphire):
        function = fem.Function(matrices)
        values = function.x.array.reshape(-1, 3, 3)
        values[:] = air * np.eye(3)
        values[matrices.dofmap.list[data.cells(2), 0]] = np.diag(sapphire)
        return function

    frequencies = palace_results(folder, "cpw_lumped")[0]
    equation = physics.maxwell(
        V,
        (frequencies[0], frequencies[-1]),
        unit=1e-6,
        permittivity=material(1, [9.3, 9.3, 11.5]),
        loss_tangent=material(0, [3e-5, 3e-5, 8.6e-5]),
        facet_tags=data.facet_tags,
        walls={4: physics.VACUUM_IMPEDANCE},
        ports=[
            physics.LumpedPort({4 + k: (0, 1, 0), 8 + k: (0, -1, 0)}, 56.02) for k in (1, 2, 3, 4)
        ],
    )
    return data, V, equation, [physics.conductor(V, facets=data.facets(13))]


def coaxial_line(folder, degree=3, comm=MPI.COMM_WORLD):
    """A line of 50 Ω in millimetres, from a radial lumped port of 100 Ω to a wave port."""
    data = lmor.read_mesh(Path(folder) / "meshes" / "palace_coaxial.msh", comm)
    V = fem.functionspace(data.mesh, ("N1curl", degree))
    frequencies = palace_results(folder, "coaxial")[0]
    equation = physics.maxwell(
        V,
        (frequencies[0], frequencies[-1]),
        unit=1e-3,
        permittivity=2.08,
        loss_tangent=4e-4,
        facet_tags=data.facet_tags,
        ports=[physics.LumpedPort({3: "radial"}, 100), physics.ComputedWavePort(4, metal=2)],
    )
    return data, V, equation, [physics.conductor(V, facets=data.facets(2))]


def palace_results(folder, name):
    """The frequencies and `s[k, i, j]` of "cpw_lumped" or "coaxial". Ports 1 and 2 are driven."""
    table = np.loadtxt(Path(folder) / "palace" / f"{name}_port-S.csv", delimiter=",", skiprows=1)
    values = 10 ** (table[:, 1::2] / 20) * np.exp(1j * np.radians(table[:, 2::2]))
    return 1e9 * table[:, 0], values.reshape(len(table), 2, -1).transpose(0, 2, 1)
