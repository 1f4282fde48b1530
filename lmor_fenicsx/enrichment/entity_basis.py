"""The reduced basis of one entity, and the ways in which it grows and shrinks."""

from dataclasses import replace

import numpy as np

from lmor_fenicsx.linalg.dense import Array, adjoint, backward, project_out, qr, real_span, svd
from lmor_fenicsx.runtime.records import record


@record
class EntityBasis:
    """The vectors of an entity, with as much of their history as later steps need.

    Attributes:
        columns: (unknowns, k), about orthonormal in the entity's scale of round-off.
        importance: (k,) the share of a local solution's norm that each may carry.
        is_open: Whether the reduced space has all the entity's unknowns, in place of the columns.
        settled: How many of the first columns were found with no edit to blame. They always stay.
        allowed: With more columns than this, the next edit cleans up.
        matrices: A hash of the matrices of the entity's subdomains.
        trained_for: Hashes of the parameters that were sampled.
    """

    columns: Array
    importance: Array
    is_open: bool
    settled: int
    allowed: int
    matrices: str
    trained_for: tuple[str, ...]


def new_directions(
    columns: Array, candidates: Array, factor: Array, threshold: float
) -> tuple[Array, Array]:
    """The directions in which the candidates leave the columns' span by more than a threshold.

    Returns them orthonormal in the energy `factor factorᴴ`, with their singular values. They are
    real if that energy is, which keeps a complex symmetric system symmetric.
    """
    room, root = len(columns) - columns.shape[1], adjoint(factor)
    candidates = candidates if np.iscomplexobj(factor) else real_span(candidates)
    if room == 0 or candidates.size == 0:
        return columns[:, :0], np.zeros(0)
    rest = project_out(qr(root @ columns)[0], root @ candidates)
    if np.linalg.norm(rest) <= threshold:
        return columns[:, :0], np.zeros(0)
    directions, sigma, _ = svd(rest)
    count = min(int((sigma > threshold).sum()), room)
    return backward(factor, directions[:, :count]), sigma[:count]


def combined(basis: EntityBasis, kept: int, coefficients: Array, masses: Array) -> EntityBasis:
    """The `kept` first columns, and in place of the others their combination by (k,) numbers."""
    trace = basis.columns[:, kept:] @ coefficients[kept:, None]
    trace = trace if np.iscomplexobj(basis.columns) else real_span(trace)
    if kept + trace.shape[1] >= basis.columns.shape[1] or not trace.any():
        return basis
    columns = orthonormalized(np.hstack([basis.columns[:, :kept], trace]), masses, kept)
    importance = np.append(basis.importance[:kept], [basis.importance[kept:].max()] * len(trace.T))
    settled = min(basis.settled, len(importance))
    return replace(basis, columns=columns, importance=importance, settled=settled)


def orthonormalized(columns: Array, masses: Array, kept: int = 0) -> Array:
    """Columns with the same nested spans, of which all but the `kept` first are orthonormal.

    The product is the diagonal scale of round-off. Then no combination of the columns cancels, and
    the reduced system is no worse conditioned than the whole one, at any contrast.
    """
    if columns.shape[1] == kept:
        return columns
    root = np.sqrt(masses)[:, None]
    return np.hstack([columns[:, :kept], qr(root * columns)[0][:, kept:] / root])


def is_well_conditioned(columns: Array, masses: Array) -> bool:
    """Whether columns are still independent enough, in a scale that an edit has changed."""
    if columns.size == 0:
        return True
    images = np.sqrt(masses)[:, None] * columns
    sigma = np.linalg.svd(images / np.linalg.norm(images, axis=0), compute_uv=False)
    return bool(sigma[0] <= 10 * sigma[-1])
