"""The Galerkin projection of every term onto the present reduced spaces, as plain matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array, adjoint
from lmor_fenicsx.messages import allgather
from lmor_fenicsx.parameters import term_alone
from lmor_fenicsx.pipeline.loop import Request, Solver, TrainingSets
from lmor_fenicsx.pipeline.split.method import SplitMethod
from lmor_fenicsx.runtime.exchange import merged


@dataclass(frozen=True)
class Numbering:
    """A rank's part of the numbering of a field's values.

    Attributes:
        rows: For each of its subdomains, the unknowns' numbers, in the order of `LocalMatrices`.
        points: Pairs of numbers (k,) and their positions (k, 3). Those of all ranks cover all.
    """

    rows: Mapping[int, Array]
    points: Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class _Share:
    """A subdomain's reduced model on its m functions, of which the lift is the last."""

    numbers: Array
    matrices: list[Array | None]
    loads: Array
    outputs: Array | None


def made_for(
    solver: Solver, training: TrainingSets, requests: Sequence[Request], tol: float
) -> list[float]:
    """Enrich for the requests, and give their errors in the spaces that result. Collective."""
    solver.begin(requests, tol)
    solver.solve(training, requests, tol, {})
    attempts = solver.method.attempt(dict(enumerate(requests)))
    return [attempts[k].accuracy.error if k in attempts else np.inf for k in range(len(requests))]


class Projection:
    """All terms, loads and outputs projected onto the reduced functions, as they are now.

    It stays valid after edits. Creation is collective, within a call, and so are the methods.
    The functions are the reduced system's, then the exact interiors' responses to the terms of
    `L`, and last the lift.

    Attributes:
        comm: The problem's ranks.
        size: The number of functions, without the lift.
        matrices: (size + 1, size + 1) for each term of `a` and the product; None if it is zero.
        loads: (size + 1, terms of `L`).
        outputs: (outputs, size + 1).
    """

    def __init__(self, method: SplitMethod) -> None:
        self._context = context = method.subdomains.context
        self.comm, self._fields = context.comm, method.models.fields()
        self._build = method.subdomains.source.ordered_field_builder()
        with context.local_work():
            self._responses = {d: self._fields.responses(d) for d in self._fields.matrices}
        counts = merged(self.comm, {d: each.shape[1] for d, each in self._responses.items()})
        self.size, first = method.models.system.size, {}
        for label in sorted(counts):
            first[label], self.size = self.size, self.size + counts[label]
        self._numbers = {
            d: np.r_[self._fields.places[d][:-1], first[d] + np.arange(counts[d]), self.size]
            for d in self._responses
        }
        with context.local_work():
            own = {label: self._share(label) for label in self._numbers}
        by_label = merged(self.comm, own)
        shares, size = [by_label[label] for label in sorted(by_label)], self.size + 1
        self.matrices = [_summed(shares, q, size) for q in range(len(shares[0].matrices))]
        self.loads = _added([(each.numbers, each.loads) for each in shares], size)
        outputs = [(each.numbers, each.outputs) for each in shares if each.outputs is not None]
        self.outputs = _added(outputs, size).T

    def field(self, coefficients: Array) -> Any:
        """The field with these coefficients, (size + 1,)."""
        values = {}
        with self._context.call(), self._context.local_work():
            for label, responses in self._responses.items():
                own = coefficients[self._numbers[label]]
                count = len(own) - 1 - responses.shape[1]
                traced = self._fields.combined(label, np.r_[own[:count], own[-1]][:, None])
                values[label] = traced[:, 0] + responses @ own[count:-1]
        return self._build(values)

    def basis(self, numbering: Numbering) -> tuple[Any, Array]:
        """All functions as the columns of a sparse matrix, and the positions (rows, 3)."""
        pieces = {}
        with self._context.call(), self._context.local_work():
            for label, numbers in self._numbers.items():
                values = scipy.sparse.csr_array(self._functions(label))
                pieces[label] = numbering.rows[label], numbers, values
        pieces = merged(self.comm, pieces)
        located = [pair for part in allgather(self.comm, numbering.points) for pair in part]
        count = 1 + max(int(rows.max()) for rows, _, _ in pieces.values())
        points, source, start, blocks = np.zeros((count, 3)), np.zeros(count, int), 0, []
        for rows, positions in located:
            points[rows] = positions
        for rows, numbers, values in (pieces.pop(label) for label in sorted(pieces)):
            # A shared unknown has the same values in all its subdomains.
            source[rows], start = start + np.arange(len(rows)), start + len(rows)
            csr = values.data, numbers.astype(np.int32)[values.indices], values.indptr
            blocks.append(scipy.sparse.csr_array(csr, shape=(len(rows), self.size + 1)))
        return scipy.sparse.vstack(blocks, format="csr")[source], points

    def _functions(self, label: int) -> Array:
        functions = self._fields.combined(label)
        return np.hstack([functions[:, :-1], self._responses[label], functions[:, -1:]])

    def _share(self, label: int) -> _Share:
        fields, functions = self._fields, self._functions(label)
        local, rows = fields.matrices[label], adjoint(functions)
        count = len(local.values)
        matrices = [
            None if values is None else rows @ (local.matrix(term_alone(q, count)) @ functions)
            for q, values in enumerate(local.values)
        ]
        outputs = functions.T @ fields.outputs[label].vectors if label in fields.outputs else None
        return _Share(self._numbers[label], matrices, rows @ fields.loads[label].vectors, outputs)


def _summed(shares: Sequence[_Share], term: int, size: int) -> Any:
    blocks = [(each.numbers, m) for each in shares if (m := each.matrices[term]) is not None]
    if not blocks:
        return None
    entries = np.concatenate([matrix.ravel() for _, matrix in blocks])
    rows = np.concatenate([np.repeat(numbers, len(numbers)) for numbers, _ in blocks])
    columns = np.concatenate([np.tile(numbers, len(numbers)) for numbers, _ in blocks])
    return scipy.sparse.csr_array((entries, (rows, columns)), shape=(size, size))


def _added(parts: Sequence[tuple[Array, Array]], size: int) -> Array:
    dtype = np.result_type(float, *{values.dtype for _, values in parts})
    total = np.zeros((size, parts[0][1].shape[1] if parts else 0), dtype)
    for numbers, values in parts:
        total[numbers] += values
    return total
