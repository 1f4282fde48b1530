"""Localized model order reduction for FEniCSx."""

from lmor_fenicsx import installation as _installation

_installation.require_dolfinx()
_installation.start_slepc()

from lmor_fenicsx import plot
from lmor_fenicsx.errors import LmorError, LmorWarning
from lmor_fenicsx.fem.probes import probe
from lmor_fenicsx.linalg.optimal_range import optimal_range
from lmor_fenicsx.linalg.range_finder import randomized_range_finder
from lmor_fenicsx.meshing.reading.read import read_mesh
from lmor_fenicsx.meshing.reading.tagged import TaggedMesh
from lmor_fenicsx.options import Options
from lmor_fenicsx.output.paraview import write_paraview
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.problems.localized import LocalizedProblem
from lmor_fenicsx.problems.meshed import GeometryProblem, MeshedProblem
from lmor_fenicsx.problems.reduced_model import ReducedModel
from lmor_fenicsx.problems.solution import Solution
from lmor_fenicsx.runtime.ending import abort_on_error
from lmor_fenicsx.runtime.store import Store

__version__ = _installation.version_of("lmor-fenicsx")

__all__ = [
    "GeometryProblem",
    "LmorError",
    "LmorWarning",
    "LocalizedProblem",
    "MeshedProblem",
    "Options",
    "Range",
    "ReducedModel",
    "Solution",
    "Store",
    "TaggedMesh",
    "abort_on_error",
    "optimal_range",
    "plot",
    "probe",
    "randomized_range_finder",
    "read_mesh",
    "write_paraview",
]
