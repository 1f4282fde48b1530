"""The derivative of an output by the values of a Function or a Constant.

With the solution `u` and the dual solution `z` held fixed, it is that of l(u) + L(z) − a(u, z).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from lmor_fenicsx.fem.compilation import DEFAULTS, CompilerOptions
from lmor_fenicsx.fem.differentiation import differentiated, with_fixed_quadrature
from lmor_fenicsx.fem.forms import Forms, Sum
from lmor_fenicsx.fem.pieces import Pieces
from lmor_fenicsx.fem.terms import Terms
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Weights

type Data = fem.Function | fem.Constant


@dataclass(frozen=True)
class State:
    """At what a derivative is taken.

    Attributes:
        solution: The values of `u` on this rank, ghosts included.
        row: Those of the conjugate of `z`.
        weights: Those of the terms of `a`, without the product, and then of `L`.
    """

    solution: Array
    row: Array
    weights: Weights


def values_of(data: Any) -> Array:
    """The array of a Function or a Constant itself, not a copy."""
    return np.asarray(data.value if hasattr(data, "value") else data.x.array)


class Derivatives:
    """The derivatives of one output. Each form is compiled on first use. All is collective.

    Args:
        forms: The problem's.
        output: The output's name.
        labels: The subdomain of each cell that this rank owns.
        compiler: The user's options.
        restrict: Takes out of compiled terms what the problem's own leave out.
    """

    def __init__(
        self,
        forms: Forms,
        output: str,
        labels: Array,
        compiler: CompilerOptions = DEFAULTS,
        restrict: Callable[[Terms], None] = lambda _: None,
    ) -> None:
        self._forms, self._labels, self._restrict = forms, labels, restrict
        self._compiler = compiler
        self._sums = [*forms.matrices[:-1], *forms.loads, forms.outputs[output]]
        self._u, self._z, self._conjugate = (
            fem.Function(forms.space, dtype=forms.dtype) for _ in range(3)
        )
        self._compiled: dict[Data, tuple[Terms, Pieces]] = {}

    @cached_property
    def spares(self) -> tuple[fem.Function, fem.Function]:
        """Room for the two fields. Fresh memory would cost more than a local derivative does."""
        return self._u.copy(), self._u.copy()

    def readers(self, data: Data) -> list[Data]:
        """What stands for `data` in the forms: itself, and a Function's views such as `sub(0)`."""
        forms = [form for terms in (*self._sums, self._forms.matrices[-1]) for _, form in terms]
        found = list(dict.fromkeys(c for f in forms for c in (*f.coefficients(), *f.constants())))
        return [each for each, same in zip(found, self._same(found, data), strict=True) if same]

    def conditions(self, data: Data, bcs: Sequence[fem.DirichletBC]) -> list[bool]:
        """For each Dirichlet condition, whether `data` gives its values."""
        return self._same([bc.g for bc in bcs], data)

    def subdomains(self, readers: Sequence[Data]) -> set[int]:
        """Those on which the derivatives by these read the two solutions."""
        labels: set[int] = set()
        for terms, pieces in map(self._terms, readers):
            for _, _, region in terms.regions:
                region.follow_probe()
                labels |= region.entities.keys()
                if region.measure == "interior_facet":
                    of_cells = pieces.labels_with_ghosts
                    for rows in region.entities.values():
                        labels |= set(np.unique(of_cells[rows[:, ::2]]).tolist())
        return labels.union(*self._forms.space.mesh.comm.allgather(labels))

    def share(self, data: Data, readers: Sequence[Data], state: State) -> Array:
        """This rank's share of the derivative through the forms, flat."""
        total = np.zeros(values_of(data).size, self._dtype(state))
        for reader in readers:
            self._add(total, reader, state)
        return total

    def reactions(self, state: State) -> Array:
        """This rank's share of the derivative by each unknown's value. It counts where fixed."""
        total = np.zeros(len(state.solution), self._dtype(state))
        self._add(total, self._u, state)
        return total

    def sources(self, data: Data, bcs: Sequence[fem.DirichletBC]) -> Array:
        """For each unknown, which of the values of `data` it is fixed to, or −1.

        DOLFINx does not tell, so the values give way to their own numbers for a moment.
        """
        reads, values = self.conditions(data, bcs), values_of(data)
        saved, numbers = values.copy(), np.zeros(len(self._u.x.array), values.dtype)
        try:
            values[...] = np.arange(1, values.size + 1).reshape(values.shape)
            for bc, is_read in zip(bcs, reads, strict=True):  # the last condition counts
                if is_read:
                    bc.set(numbers)
                else:
                    numbers[bc.dof_indices()[0]] = 0
        finally:
            values[...] = saved
        return np.asarray(numbers.real.astype(np.int64) - 1)

    def _dtype(self, state: State) -> np.dtype[Any]:
        factors = np.array([*state.weights, *(factor for each in self._sums for factor, _ in each)])
        return np.result_type(self._forms.dtype, state.solution, state.row, factors)

    def _same(self, candidates: Sequence[Any], data: Data) -> list[bool]:
        """Which candidates share memory with `data` on any rank. One without cells cannot tell."""
        own = [np.may_share_memory(values_of(each), values_of(data)) for each in candidates]
        return [any(each) for each in zip(*self._forms.space.mesh.comm.allgather(own), strict=True)]

    def _terms(self, by: Data) -> tuple[Terms, Pieces]:
        if by not in self._compiled:
            domain = self._forms.space.mesh
            if isinstance(by, fem.Function):
                space = by.function_space
            else:
                # Either basis adds up to one. FFCx takes no discontinuous element in a `dP`.
                forms = (form for terms in self._sums for _, form in terms)
                at_vertices = any(form.integrals_by_type("vertex") for form in forms)
                element = ("Lagrange", 1) if at_vertices else ("DG", 0)
                space = fem.functionspace(domain, (*element, by.ufl_shape or None))
            pieces, test = Pieces(space, self._labels), ufl.TestFunction(space)
            sums = [self._derivative(k, by, test) for k in range(len(self._sums))]
            terms = Terms(sums, 1, pieces, self._forms.dtype, self._compiler)
            self._restrict(terms)
            self._compiled[by] = terms, pieces
        return self._compiled[by]

    def _derivative(self, term: int, by: Data, test: ufl.Argument) -> Sum:
        fields, derivatives = [self._z, self._u], []
        if term == len(self._sums) - 1:
            # An output conjugates its argument, as any linear form does.
            fields, by = [self._conjugate], self._conjugate if by is self._u else by
        for factor, form in self._sums[term]:
            arguments = dict(zip(form.arguments(), fields, strict=False))
            if any(
                each is by
                for each in (*form.coefficients(), *form.constants(), *arguments.values())
            ):
                filled = ufl.replace(with_fixed_quadrature(form), arguments)
                derivatives.append((factor, differentiated(filled, by, test)))
        return [(factor, form) for factor, form in derivatives if form.integrals()]

    def _add(self, total: Array, by: Data, state: State) -> None:
        (terms, pieces), count = self._terms(by), len(self._forms.thetas)
        weights = [-w for w in state.weights[:count]] + [*state.weights[count:], 1.0]
        # A derivative by `u` holds no `u`.
        solution = np.zeros(1) if by is self._u else state.solution
        us, rows = (_parts(each, self._forms.dtype) for each in (solution, state.row))
        for i, (u_unit, u) in enumerate(us):
            self._u.x.array[:], self._conjugate.x.array[:] = u, u.conj()
            for j, (z_unit, row) in enumerate(rows):
                self._z.x.array[:] = row.conj()
                for term, factor, region in terms.regions:
                    has_u, has_z = not count <= term < len(weights) - 1, term < len(weights) - 1
                    if region.entities and (has_u or not i) and (has_z or not j):
                        entities = np.concatenate(list(region.entities.values()))
                        weight = weights[term] * factor * u_unit * z_unit
                        tensors = weight * region.kernel.tensors(entities)
                        _scatter(total, tensors, entities, by, pieces)


def summed(share: Array, data: Data, comm: Any) -> Array:
    """The sum of all ranks' shares, shaped like the values of `data`, with a Function's ghosts."""
    if isinstance(data, fem.Constant):
        return np.reshape(np.sum(comm.allgather(share), axis=0), data.value.shape)
    if comm.size == 1:
        return share
    vector = la.vector(data.x.index_map, data.x.block_size, dtype=share.dtype)
    vector.array[:] = share
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def _parts(values: Array, dtype: np.dtype[Any]) -> list[tuple[complex, Array]]:
    """The values as a sum of units times arrays that kernels of this type take."""
    if dtype.kind == "c" or not np.iscomplexobj(values):
        return [(1.0, values)]
    return [(1.0, values.real), (1j, values.imag)]


def _scatter(total: Array, tensors: Array, entities: Array, by: Data, pieces: Pieces) -> None:
    if isinstance(by, fem.Constant):
        total += tensors.reshape(-1, len(total)).sum(axis=0)
    else:
        # With these two types, NumPy takes its fast path.
        dofs = pieces.cell_dofs(entities[:, ::2].ravel()).astype(np.intp)
        np.add.at(total, dofs.ravel(), tensors.astype(total.dtype).ravel())
