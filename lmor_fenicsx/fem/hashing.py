"""A hash of a set of rows that does not depend on their order or on how ranks share them."""

import numpy as np

from lmor_fenicsx.linalg.dense import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def hash_rows(values: Array) -> Array:
    """A 64-bit hash of each row of an array (rows, ...) of floats, complex numbers or integers."""
    values = values.reshape(len(values), -1)
    if values.dtype.kind in "fc":
        words = np.ascontiguousarray(values + 0.0).view(np.uint64)  # the sum makes -0.0 zero
    else:
        words = values.astype(np.uint64)
    columns = _mix(np.arange(1, words.shape[1] + 1, dtype=np.uint64) * _GOLDEN)
    return _mix(words + columns).sum(axis=1)


def hash_set(hashes: Array) -> Array:
    """128 bits (2,) for a set of rows of hashes. Those of disjoint sets add up."""
    rows = hashes[:, 0] if hashes.shape[1] == 1 else hash_rows(hashes)
    return np.array([_mix(rows).sum(), _mix(rows ^ _GOLDEN).sum()])


def _mix(words: Array) -> Array:
    """The finalizer of SplitMix64 (Steele, Lea, Flood 2014), with Stafford's constants."""
    words = words ^ (words >> np.uint64(30))
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words
