"""Ready-made forms for `LocalizedProblem`: Maxwell, Helmholtz and heat conduction."""

from lmor_fenicsx.physics.conductors import conductor
from lmor_fenicsx.physics.electromagnetics import maxwell
from lmor_fenicsx.physics.equation import Equation
from lmor_fenicsx.physics.modes.guided_mode import GuidedMode
from lmor_fenicsx.physics.ports import VACUUM_IMPEDANCE, ComputedWavePort, LumpedPort, WavePort
from lmor_fenicsx.physics.scalar import heat, helmholtz
from lmor_fenicsx.physics.scattering import Scattering, s_parameters
from lmor_fenicsx.physics.sheets import LossyMetal, LumpedElement

__all__ = [
    "VACUUM_IMPEDANCE",
    "ComputedWavePort",
    "Equation",
    "GuidedMode",
    "LossyMetal",
    "LumpedElement",
    "LumpedPort",
    "Scattering",
    "WavePort",
    "conductor",
    "heat",
    "helmholtz",
    "maxwell",
    "s_parameters",
]
