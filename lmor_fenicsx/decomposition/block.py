"""A subdomain as the method sees it: matrices, and which unknowns it shares with whom."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import SHIFT, Array
from lmor_fenicsx.linalg.scaling import round_off_scales
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.records import record

if TYPE_CHECKING:
    from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices

type Entity = tuple[int, ...]
"""The free unknowns that exactly these subdomains share, named by their sorted labels."""


@record
class Outline:
    """What every rank knows of a block.

    Attributes:
        interior: The number of free unknowns that no other subdomain has.
        sizes: The number of unknowns of each of the subdomain's entities.
        entities: Their names, those with the most subdomains first.
        at_a_point: Whether all unknowns of the entity sit at one point.
        terms: Which matrices are not zero. The last is the product, if there is one.
        loads: Which load terms are not zero.
        hermitian: Whether each matrix is.
    """

    interior: int
    sizes: tuple[int, ...]
    entities: tuple[Entity, ...]
    at_a_point: tuple[bool, ...]
    terms: tuple[bool, ...]
    loads: tuple[bool, ...]
    hermitian: tuple[bool, ...]

    @cached_property
    def shared(self) -> int:
        """The number of shared unknowns."""
        return sum(self.sizes)

    @cached_property
    def slices(self) -> dict[Entity, slice]:
        """Where each entity lies among the shared unknowns."""
        return consecutive(zip(self.entities, self.sizes, strict=True))

    def is_hermitian(self, weights: Weights) -> bool:
        """Whether this combination of the terms is Hermitian."""
        return all(
            hermitian and not weight.imag
            for weight, term, hermitian in zip(weights, self.terms, self.hermitian, strict=True)
            if weight and term
        )


@record
class Block:
    """The forms assembled over one subdomain's cells.

    Its n + 1 functions are the interior unknowns, the shared ones entity by entity, and last the
    lift: the function that has the Dirichlet values and is zero elsewhere. A solution has the
    coefficient 1 on the lift.

    Attributes:
        outline: The sizes.
        matrices: (n + 1, n + 1) for each term of `a`, then for the product; None where zero.
        diagonals: (matrices, n + 1) `Σ |A_ii| |φ_i|²` for each function.
        loads: (n + 1, terms of `L`).
        points: (shared, 3) positions of the shared unknowns.
        kinds: (shared,) the component that each evaluates; negative if it is no point value.
        order: (n,) where the free unknowns lie among all the subdomain's unknowns.
        lift: The Dirichlet values, over all the subdomain's unknowns.
    """

    outline: Outline
    matrices: tuple[Any, ...]
    diagonals: Array
    loads: Array
    points: Array
    kinds: Array
    order: Array
    lift: Array

    def matrix(self, weights: Weights) -> Any:
        """The sparse combination of the terms."""
        size = len(self.loads)
        parts = [w * m for w, m in zip(weights, self.matrices, strict=True) if w and m is not None]
        return sum(parts[1:], parts[0]) if parts else scipy.sparse.csr_array((size, size))

    @cached_property
    def scales(self) -> Array:
        """(matrices, n + 1) the scale of round-off: `diagonals`, raised where too small."""
        pairs = zip(self.matrices, self.diagonals, strict=True)
        scales = np.array([d if A is None else round_off_scales(A, d) for A, d in pairs])
        return self.diagonals if np.array_equal(scales, self.diagonals) else scales

    def diagonal(self, weights: Weights) -> Array:
        """The scale of round-off in that combination, function by function."""
        return np.abs(weights) @ self.scales

    def shifted(self, weights: Weights) -> Any:
        """The combination with the shift that makes an energy definite."""
        shift = scipy.sparse.diags_array(SHIFT * self.diagonal(weights))
        return (self.matrix(weights) + shift).tocsr()


@record
class Functionals:
    """The outputs over one subdomain, as rows (outputs, n + 1) on its block's functions."""

    rows: Array

    @property
    def present(self) -> Array:
        """The outputs that the free unknowns feed."""
        return np.flatnonzero(self.rows[:, :-1].any(axis=1))


@dataclass(frozen=True)
class InputHashes:
    """Hashes of what a subdomain is assembled from.

    Each covers the unknowns, who shares them, and which of them are fixed.

    Attributes:
        matrices: With the terms of `a` and the product.
        loads: With the terms of `L` and the Dirichlet values.
        outputs: With the outputs; "" if there are none.
        lift: With the Dirichlet values alone.
    """

    matrices: str
    loads: str
    outputs: str
    lift: str


class MatrixSource(Protocol):
    """Where matrices come from. All methods are collective, and deliver to a subdomain's owner.

    Only `hashes` notices edits, so it comes first. The other methods need no order, and the
    functions that they return serve until the next edit.
    """

    owners: Mapping[int, int]

    def hashes(self) -> dict[int, InputHashes]:
        """For all subdomains, sorted by label, hashes of what they are now assembled from."""

    def matrices(self, labels: list[int]) -> Callable[[int], "LocalMatrices"]:
        """A local function that gives, once each, the matrices that this rank asks for."""

    def loads(self, labels: list[int]) -> Callable[[int], "LocalLoads"]:
        """A local function that gives, once each, the loads that this rank asks for."""

    def outputs(self, labels: list[int]) -> Callable[[int], "LocalLoads"]:
        """A local function that gives, once each, the outputs that this rank asks for.

        A subdomain's share of output k is `vectors[:, k] @ u`, with no conjugation.
        """

    def ordered_field_builder(self) -> Any:
        """A function from {label: values, as in `LocalMatrices`} to a field, valid after edits.

        It goes once through the mapping's items, and is done with each before it takes the next.
        So the mapping may compute them on demand, into one buffer, but must not communicate.
        """


class BlockSource(MatrixSource, Protocol):
    """A source for the thesis' method too, in which `keys` notices edits as `hashes` does."""

    def keys(self) -> dict[int, tuple[str, str]]:
        """For all subdomains, hashes of what the block and the functionals now depend on."""

    def blocks(self, labels: list[int]) -> Callable[[int], Block]:
        """A local function that gives, once each, the blocks that this rank asks for."""

    def functionals(
        self, labels: list[int], blocks: Mapping[int, Block]
    ) -> Callable[[int], Functionals]:
        """A local function that gives, once each, the outputs on these blocks."""

    def field_builder(self) -> Any:
        """Like `ordered_field_builder`, for values in the order of their positions."""


def consecutive[K](sizes: Iterable[tuple[K, int]], start: int = 0) -> dict[K, slice]:
    """Slices of the given sizes, one after the other."""
    slices = {}
    for name, size in sizes:
        slices[name] = slice(start, start + size)
        start += size
    return slices


def indices(slices: Iterable[slice]) -> Array:
    """The slices as one index array."""
    return np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in slices)])


@lru_cache(maxsize=4096)
def direction(weights: Weights, terms: tuple[bool, ...]) -> tuple[float, Weights]:
    """Split the weights of the terms that are present into a positive scale and a direction.

    Local results depend on the direction alone, so a parameter that only scales a subdomain
    costs nothing there.
    """
    present = [w if term else 0.0 for w, term in zip(weights, terms, strict=True)]
    scale = max(map(abs, present)) or 1.0
    return scale, tuple(_rounded(w / scale) for w in present)


def _rounded(value: complex) -> complex:
    real, imag = (float(f"{part:.15g}") + 0.0 for part in (value.real, value.imag))
    return complex(real, imag) if imag else real
