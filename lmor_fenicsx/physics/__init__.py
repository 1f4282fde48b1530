"""Ready-made forms for `LocalizedProblem`: Maxwell, Helmholtz and heat conduction."""

from lmor_fenicsx.physics.conductors import conductor
from lmor_fenicsx.physics.electromagnetics import maxwell
from lmor_fenicsx.physics.equation import Equation
from lmor_fenicsx.physics.ports import VACUUM_IMPEDANCE, LumpedPort, WavePort
from lmor_fenicsx.physics.scalar import heat, helmholtz

__all__ = [
    "VACUUM_IMPEDANCE",
    "Equation",
    "LumpedPort",
    "WavePort",
    "conductor",
    "heat",
    "helmholtz",
    "maxwell",
]
