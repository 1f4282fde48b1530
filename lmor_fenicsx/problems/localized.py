"""A problem on the user's own mesh."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from lmor_fenicsx.fem.forms import read_bcs, read_forms
from lmor_fenicsx.fem.partition import cell_labels, check_subdomains
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.pipeline.loop import Solver
from lmor_fenicsx.problems.base import ReducedProblem, StoreLike
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.sources.mesh_source import MeshSource

type Affine = ufl.Form | Sequence[tuple[Any, ufl.Form]]


class LocalizedProblem(ReducedProblem[fem.Function]):
    """The linear problem `a(u, v) = L(v)`, solved by localized model order reduction.

    Between solves, edit the forms' Functions and Constants, the boundary values, `bcs` or the
    mesh's coordinates as in any DOLFINx program. Creation is collective and does no heavy work.

    Args:
        a: A bilinear form, or a list of `(theta, form)`. A theta is a number or a function of the
            parameter dict.
        L: Likewise, linear.
        bcs: The Dirichlet conditions.
        subdomains: Cell tags; or a tuple, for boxes over the bounding box; or a count, for a graph
            partition. None chooses a count.
        parameters: The range of each parameter that the thetas read.
        product: The inner product in which errors are measured. None is the energy of `a`.
        outputs: Linear forms by name, evaluated as `solution.outputs`.
        store: A folder in which local results persist, or a `Store` to share between problems.
        options: The method's settings.
    """

    def __init__(
        self,
        a: Affine,
        L: Affine,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        subdomains: MeshTags | tuple[int, ...] | int | None = None,
        parameters: Mapping[str, Range] | None = None,
        product: ufl.Form | None = None,
        outputs: Mapping[str, ufl.Form] | None = None,
        store: StoreLike = None,
        options: Options | None = None,
    ) -> None:
        self._forms = forms = read_forms(a, L, product, outputs)
        super().__init__(forms.space.mesh.comm, parameters, store, options)
        check_subdomains(subdomains, forms.space.mesh)
        self._partition = subdomains
        self._thetas, self._load_thetas = forms.thetas, forms.load_thetas
        self._output_names = list(forms.outputs)
        self._built: tuple[MeshSource, Solver] | None = None
        self.bcs = bcs

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions. Assign a new list, or change this one."""
        return self._bcs

    @bcs.setter
    def bcs(self, bcs: Sequence[fem.DirichletBC] | None) -> None:
        self._bcs = read_bcs(bcs, self._forms.space)

    @property
    def mesh(self) -> Mesh:
        """The mesh of the forms."""
        return self._forms.space.mesh

    @cached_property
    def subdomains(self) -> MeshTags:
        """The subdomain of each cell that this rank owns. The first use is collective."""
        labels = cell_labels(self._partition, self._forms.space).astype(np.int32)
        cells = np.arange(len(labels), dtype=np.int32)
        return meshtags(self.mesh, self.mesh.topology.dim, cells, labels)

    def _prepared_solver(self) -> Solver:
        with together(self._context.comm):
            bcs = read_bcs(self._bcs, self._forms.space)
        if self._built is None:
            source = MeshSource(self._context, self._forms, self.subdomains.values)
            self._built = source, self._create_solver(source, bool(self._forms.matrices[-1]))
        source, solver = self._built
        source.bcs = bcs
        return solver
