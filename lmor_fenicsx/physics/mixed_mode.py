"""The differential and common modes of pairs of ports."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array


def to_mixed_mode(
    s: Array, references: Array, pairs: Sequence[tuple[int, int]]
) -> tuple[Array, Array]:
    """S-parameters between the pairs' differential modes, their common modes and the other ports.

    The modes of the ports p and n have the voltages V_p - V_n and (V_p + V_n) / 2, the currents
    (I_p - I_n) / 2 and I_p + I_n, and the references R_p + R_n and (R_p + R_n) / 4. Each port's
    waves are (V ± R I) / (2 √R).

    Args:
        s: (f, n, n) between single ports.
        references: (n,) their resistances R.
        pairs: The indices p and n, from 0.

    Returns:
        The new S-parameters, (f, n, n), and their references, (n,).
    """
    identity = np.eye(len(references))
    p, n = (identity[[pair[side] for pair in pairs]] for side in (0, 1))
    others = identity[~(p + n).any(axis=0)]
    root = np.sqrt(references)[:, None]
    voltages = np.vstack([p - n, (p + n) / 2, others]) @ (root * (identity + s))
    currents = np.vstack([(p - n) / 2, p + n, others]) @ ((identity - s) / root)
    mixed = np.vstack([p + n, (p + n) / 4, others]) @ references
    root = np.sqrt(mixed)[:, None]
    incoming, outgoing = voltages / root + root * currents, voltages / root - root * currents
    return np.linalg.solve(incoming.mT, outgoing.mT).mT, mixed


def read_pairs(pairs: Any, names: Sequence[str]) -> list[tuple[int, int]]:
    """A user's pairs of ports, each by its name or its number from 1, as indices from 0."""

    def index(port: Any) -> int:
        if isinstance(port, str) and names.count(port) == 1:
            return names.index(port)
        if isinstance(port, Integral) and 1 <= int(port) <= len(names):
            return int(port) - 1
        raise LmorError(
            f"A pair has the port {port!r}; pass a number from 1 to {len(names)}, or one of the "
            f"names {list(names)}."
        )

    def is_sequence(value: Any) -> bool:
        return isinstance(value, tuple | list | np.ndarray)

    if not (is_sequence(pairs) and all(is_sequence(pair) and len(pair) == 2 for pair in pairs)):
        raise LmorError(f"`pairs` is {pairs!r}; pass a list of pairs, as [(1, 2), (3, 4)].")
    indices = [(index(positive), index(negative)) for positive, negative in pairs]
    paired = [k for pair in indices for k in pair]
    if twice := [names[k] for k in paired if paired.count(k) > 1]:
        raise LmorError(f"The port {twice[0]} is twice among the pairs; give it one partner.")
    return indices
