"""Compression of a set of vectors by a greedy search (Buhr 2019, algorithm "SnapshotGreedy")."""

from typing import Any

import numpy as np
import scipy.linalg

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.operators import as_columns, as_product
from lmor_fenicsx.linalg.orthonormalization import extend_basis
from lmor_fenicsx.linalg.range_finder import ROUND_OFF, check_goal


def snapshot_greedy(snapshots: Array, tol: float, product: Any = None) -> tuple[Array, Array]:
    """Take the longest snapshot `ẑ`, normalized, and replace each `z` by `z − (ẑ, z) ẑ`; repeat.

    In orthonormal coordinates of the snapshots' span this is QR with column pivoting, which keeps
    the basis orthonormal where the loop as written would not.

    Args:
        snapshots: (n, s) columns.
        tol: The search ends when no remainder is longer than this, or than round-off.
        product: Weights (n,) or a Hermitian matrix. None is the Euclidean product.

    Returns:
        The orthonormal basis (n, k), and (k,) the largest remainder ahead of each step.
    """
    check_goal(tol, None)
    snapshots = as_columns(snapshots, "snapshots")
    product = as_product(product, len(snapshots))
    span = extend_basis(None, snapshots, product)[0]
    if span.shape[1] == 0:
        return span, np.zeros(0)
    rotation, triangle, _ = scipy.linalg.qr(
        product.inner(span, snapshots), mode="economic", pivoting=True
    )
    errors = np.abs(triangle.diagonal())
    count = np.count_nonzero(errors > max(tol, ROUND_OFF * errors[0]))
    return span @ rotation[:, :count], errors[:count]
