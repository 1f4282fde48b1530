"""A problem on the user's own mesh."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, meshtags

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.derivatives import Data, Derivatives
from lmor_fenicsx.fem.forms import Forms, read_bcs, read_forms
from lmor_fenicsx.fem.partition import cell_labels, check_subdomains
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.options import Options
from lmor_fenicsx.parameters import Range
from lmor_fenicsx.pipeline.loop import Solver
from lmor_fenicsx.pipeline.split.projection import Numbering
from lmor_fenicsx.pipeline.split.sensitivities import Pair
from lmor_fenicsx.problems.assignment import (
    MENDS,
    check_same_terms,
    copied,
    has_other_ranges,
    is_unchanged,
    operator_terms,
    read_assigned,
    restated,
)
from lmor_fenicsx.problems.base import ReducedProblem, StoreLike
from lmor_fenicsx.problems.gradients import on_one_mesh
from lmor_fenicsx.problems.keywords import (
    check_dicts,
    read_compiler_options,
    read_u,
    report_unused,
    written,
)
from lmor_fenicsx.problems.solution import Solution
from lmor_fenicsx.runtime.attributes import Absent, AssignmentError, Guarded
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.sources.mesh_source import MeshSource

type Affine = ufl.Form | Sequence[tuple[Any, ufl.Form]]

_NO_SYSTEM = "It assembles no global system; dolfinx.fem.petsc does, from the same forms."


class LocalizedProblem(Guarded, ReducedProblem[fem.Function]):
    """The linear problem `a(u, v) = L(v)`, solved by localized model order reduction.

    Between solves, edit the forms' Functions and Constants, the boundary values, `bcs` or the
    mesh's coordinates as in any DOLFINx program, or assign `a`, `L`, `outputs` or `product`.
    Creation is collective and does no heavy work.

    The arguments from `u` on are those of DOLFINx's `LinearProblem`. Given `u` or
    `petsc_options_prefix`, the problem answers as that one does: `solve` writes the field into
    `problem.u`, and the `Solution` that it returns is also a Function on the same values.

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
        u: The Function into which each `solve` writes the field. `sweep` leaves it alone.
        petsc_options_prefix: Has `problem.u` created, if `u` is None. Its text is not used.
        petsc_options: Not used, since there is no KSP. A tolerance among them draws a warning.
        form_compiler_options: Passed to FFCx, except for "scalar_type", which the forms decide.
        jit_options: Passed to DOLFINx's just-in-time compiler.
        P: Not used, since nothing is preconditioned.
        kind: Not used, since no global matrix is assembled.
        entity_maps: Not used, since all forms must be on one mesh.
    """

    _unused = ("P", "kind", "entity_maps", "petsc_options_prefix")
    _mends = MENDS | {"u": "Pass it when you create the problem."}

    A = Absent(_NO_SYSTEM)
    b = Absent(_NO_SYSTEM)
    x = Absent(_NO_SYSTEM)
    solver = Absent(
        "It uses no KSP: `solve` raises or warns where it fails, and `solution.error` is the error."
    )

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
        u: fem.Function | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        P: ufl.Form | None = None,
        kind: str | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        forms = read_forms(a, L, product, outputs)
        super().__init__(forms.space.mesh.comm, parameters, store, options)
        check_subdomains(subdomains, forms.space.mesh)
        self._partition = subdomains
        self._labels: MeshTags | None = None
        self._take(forms, {"a": a, "L": L, "product": product, "outputs": outputs})
        self._built: tuple[MeshSource, Solver] | None = None
        self.bcs = bcs
        with together(self._context.comm):
            check_dicts(petsc_options=petsc_options)
            self._compiler = read_compiler_options(form_compiler_options, jit_options)
            self._u = read_u(u, forms.space)
        if u is None and petsc_options_prefix is not None:
            self._u = fem.Function(forms.space, dtype=forms.dtype)
        if self._u is not None:  # or else the name is free for a program's own use
            self.u = self._u
        report_unused(self._context.comm, petsc_options, P=P, kind=kind, entity_maps=entity_maps)
        self._sealed = True

    @property
    def a(self) -> Affine:
        """The bilinear form, or its terms. Assign another, or change this list. Collective.

        Only the subdomains whose matrices differ are redone, unless the number of terms changes.
        """
        return self._given["a"]

    @a.setter
    def a(self, a: Affine) -> None:
        self._assign(a=a)

    @property
    def L(self) -> Affine:
        """The linear form, or its terms. Assign another, or change this list. Collective.

        The matrices, their factors and the reduced bases are kept.
        """
        return self._given["L"]

    @L.setter
    def L(self, L: Affine) -> None:
        self._assign(L=L)

    @property
    def outputs(self) -> dict[str, ufl.Form]:
        """The outputs by name. Assign another dict, or change this one. Collective."""
        return self._given["outputs"]

    @outputs.setter
    def outputs(self, outputs: Mapping[str, ufl.Form] | None) -> None:
        self._assign(outputs=outputs)

    @property
    def product(self) -> ufl.Form | None:
        """The inner product in which errors are measured. It can be assigned. Collective."""
        return self._given["product"]

    @product.setter
    def product(self, product: ufl.Form | None) -> None:
        self._assign(product=product)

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

    @property
    def subdomains(self) -> MeshTags:
        """The subdomain of each cell that this rank owns. The first use is collective.

        Another partition can be assigned until the first solve.
        """
        if self._labels is None:
            labels = cell_labels(self._partition, self._forms.space).astype(np.int32)
            cells = np.arange(len(labels), dtype=np.int32)
            self._labels = meshtags(self.mesh, self.mesh.topology.dim, cells, labels)
        return self._labels

    @subdomains.setter
    def subdomains(self, subdomains: MeshTags | tuple[int, ...] | int | None) -> None:
        if not self._sealed:  # a subclass has its own, until it creates the problem
            self._labels = subdomains
        elif self._built is None:
            check_subdomains(subdomains, self.mesh)
            self._partition, self._labels = subdomains, None
        elif subdomains is not self._labels and subdomains is not self._partition:
            raise AssignmentError(f"`subdomains` cannot be assigned now. {MENDS['subdomains']}")

    def _refuses(self, name: str, value: Any) -> bool:
        if name == "u":
            return self._u is not None and value is not self._u
        return name == "parameters" and has_other_ranges(value, self._parameters)

    def _delivered(self, solution: Solution[fem.Function]) -> Solution[fem.Function]:
        return solution if self._u is None else written(solution, self._u)

    def _assign(self, **changes: Any) -> None:
        """Take other forms, with those changed in place; or refuse, and change nothing."""
        if not self._sealed:  # a subclass has its own of these names, until it creates the problem
            self._given = getattr(self, "_given", {}) | changes
            return
        comm, given = self._context.comm, self._given | changes
        try:
            with together(comm):
                forms = read_assigned(given, self._forms, self._parameters)
            check_same_terms(comm, forms)
            if self._built is not None:
                source, solver = self._built
                source.assign(forms)
                if operator_terms(forms) == operator_terms(self._forms):
                    self._built = source, restated(self._context, solver)
                else:
                    self._built = source, self._create_solver(source, bool(forms.matrices[-1]))
        except LmorError:
            # `problem.L += [...]` has changed the list before it assigns it.
            self._given |= {name: copied(self._taken[name]) for name in changes}
            raise
        self._take(forms, changes)

    def _take(self, forms: Forms, changes: Mapping[str, Any]) -> None:
        self._forms, self._output_names = forms, list(forms.outputs)
        self._thetas, self._load_thetas = forms.thetas, forms.load_thetas
        self._derivatives: dict[str, Derivatives] = {}  # by output
        given: dict[str, Any] = getattr(self, "_given", {})
        given |= copied(changes)
        given["outputs"] = {} if given["outputs"] is None else given["outputs"]
        # The user may change the lists and the dict of the first; the second tells if they have.
        self._given, self._taken = given, copied(given)

    def _prepared_solver(self) -> Solver:
        if any(self._context.comm.allgather(not is_unchanged(self._given, self._taken))):
            self._assign()
        with together(self._context.comm):
            bcs = read_bcs(self._bcs, self._forms.space)
        if self._built is None:
            source = MeshSource(self._context, self._forms, self.subdomains.values, self._compiler)
            self._built = source, self._create_solver(source, bool(self._forms.matrices[-1]))
        source, solver = self._built
        source.bcs = bcs
        return solver

    def _by_data(self, output: str, data: list[Data]) -> Callable[[Pair], list[Array]]:
        known = self._derivatives
        if output not in known:
            known[output] = Derivatives(self._forms, output, self.subdomains.values, self._compiler)
        return on_one_mesh(known[output], data, self._bcs)

    def _numbering(self) -> Numbering:
        assert self._built is not None
        return self._built[0].numbering()

    def _structure(self) -> tuple[Forms, bool]:
        is_held = any(len(bc.dof_indices()[0]) for bc in read_bcs(self._bcs, self._forms.space))
        return self._forms, any(self._context.comm.allgather(is_held))
