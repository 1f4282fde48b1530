"""Problems that are meshed subdomain by subdomain."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.derivatives import Data
from lmor_fenicsx.fem.forms import Forms
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.meshing.local.cad import Geometry
from lmor_fenicsx.meshing.local.gmsh_mesher import GmshMesher
from lmor_fenicsx.meshing.local.grid import Grid
from lmor_fenicsx.meshing.local.local_mesh import Mesher
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.pipeline.loop import Solver
from lmor_fenicsx.pipeline.split.projection import Numbering
from lmor_fenicsx.pipeline.split.sensitivities import Pair
from lmor_fenicsx.problems.assignment import (
    MENDS,
    has_other_ranges,
    holds_forms,
    operator_terms,
    restated,
)
from lmor_fenicsx.problems.base import ReducedProblem, StoreLike
from lmor_fenicsx.problems.gradients import on_local_meshes
from lmor_fenicsx.problems.meshed_field import MeshedField
from lmor_fenicsx.runtime.attributes import Guarded
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.sources.local_source import FormsFunction, LocalSource

_STATED = ("a", "L", "bcs", "product", "outputs")


class MeshedProblem(Guarded, ReducedProblem[MeshedField]):
    """A linear problem on the meshes that a `Mesher` makes. Creation is collective and cheap.

    Args:
        mesher: Meshes each subdomain on demand. Every solve asks it what has changed.
        forms: States the problem on a `SubdomainMesh`. It returns `(a, L)`, `(a, L, bcs)`, or a
            dict of `LocalizedProblem`'s arguments "a", "L", "bcs", "product" and "outputs".
        comm: The ranks that share the subdomains.
        parameters: The range of each parameter that the thetas read.
        store: A folder in which meshes and local results persist, or a `Store`.
        options: The method's settings.
    """

    _mends = MENDS | dict.fromkeys(
        _STATED,
        "Each subdomain has forms of its own, so assign `forms` a function that returns it.",
    )

    def __init__(
        self,
        mesher: Mesher,
        forms: FormsFunction,
        *,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        parameters: Mapping[str, Range] | None = None,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        super().__init__(comm, parameters, store, options)
        self._mesher, self._revision = mesher, 0
        self._source: LocalSource | None = None
        self._solver: Solver | None = None
        self._stated: tuple[object, int, int] = None, 0, 0
        with together(comm):
            self.forms = forms
        self._sealed = True

    @property
    def forms(self) -> FormsFunction:
        """The function that states the problem. Assigning one has it called on all subdomains."""
        return self._forms

    @forms.setter
    def forms(self, forms: FormsFunction) -> None:
        if not callable(forms):
            raise LmorError(f"`forms` is {forms!r}; pass a function of a subdomain's mesh.")
        self._forms, self._revision = forms, self._revision + 1

    @property
    def grid(self) -> Grid:
        """The subdomains, which `solution.work.where` names by their labels."""
        return self._mesher.grid

    def _refuses(self, name: str, value: Any) -> bool:
        if name in _STATED:
            return holds_forms(value)  # and not, say, a length that the program calls L
        if name == "parameters":
            return has_other_ranges(value, self._parameters)
        return super()._refuses(name, value)

    def _prepared_solver(self) -> Solver:
        context, comm = self._context, self._context.comm
        if self._source is None:
            with together(comm):
                grid = repr(self.grid)
            if len(set(comm.allgather(grid))) > 1:
                raise LmorError("The grid differs between the ranks; pass the same model on all.")
            self._source = LocalSource(context, self._mesher, partial(MeshedField, comm))
        self._source.refresh(self._forms, self._revision)
        forms = self._source.sample.forms
        self._thetas, self._load_thetas = forms.thetas, forms.load_thetas
        self._output_names = list(forms.outputs)
        stated = operator_terms(forms), len(forms.loads), self._revision
        if self._solver is None or self._stated[0] != stated[0]:
            self._solver = self._create_solver(self._source, bool(forms.matrices[-1]))
        elif self._stated != stated:
            self._solver = restated(self._context, self._solver)
        self._stated = stated
        return self._solver

    def _by_data(self, output: str, data: list[Data]) -> Callable[[Pair], list[Array]]:
        assert self._source is not None
        return on_local_meshes(self._source, output, data, self._context.comm)

    def _structure(self) -> tuple[Forms, bool]:
        assert self._source is not None
        return self._source.sample.forms, self._source.is_held()

    def _numbering(self) -> Numbering:
        assert self._source is not None
        return self._source.numbering()


class GeometryProblem(MeshedProblem):
    """A linear problem on a gmsh geometry, of which an edit remeshes only what it touches.

    Args:
        geometry: Adds shapes to the `gmsh.model` that it is given, with `model.occ`, and names
            materials and boundaries as physical groups.
        forms: See `MeshedProblem`, as for the other arguments.
        subdomains: For each axis a count of equal boxes over the first geometry's bounding box, or
            a list of the coordinates at which to cut. The grid is fixed for the problem's life.
        mesh_size: The edge length of the triangles or tetrahedra.
    """

    def __init__(
        self,
        geometry: Geometry,
        forms: FormsFunction,
        *,
        subdomains: Sequence[int | Sequence[float]],
        mesh_size: float,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        parameters: Mapping[str, Range] | None = None,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        with together(comm):
            self._gmsh = GmshMesher(geometry, subdomains, mesh_size)
        super().__init__(
            self._gmsh, forms, comm=comm, parameters=parameters, store=store, options=options
        )

    @property
    def geometry(self) -> Geometry:
        """The geometry. To edit it, assign a function on all ranks; the same one will do."""
        return self._gmsh.geometry

    @geometry.setter
    def geometry(self, geometry: Geometry) -> None:
        self._gmsh.set(geometry, self._gmsh.size)

    @property
    def mesh_size(self) -> float:
        """The cells' edge length. Assigning another remeshes everything."""
        return self._gmsh.size

    @mesh_size.setter
    def mesh_size(self, size: float) -> None:
        self._gmsh.set(self._gmsh.geometry, size)
