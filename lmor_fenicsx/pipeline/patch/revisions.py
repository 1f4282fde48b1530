"""Keys that pass over the stored results which earlier releases got wrong, and over no others.

A raised version would discard all results of a kind. These faults struck few blocks, which can be
told from the blocks themselves:

- The assembled diagonal was the scale of round-off, even where it is far below the other entries.
- MUMPS replaced pivots where loads or boundary values were some 1e19 times the matrix.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.decomposition.block import Block
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.runtime.stage import key_of

LARGEST_BORDER = 1e14
"""The border over the diagonal, up to which no pivot was replaced. Elimination adds loads up."""


@dataclass(frozen=True)
class Scaling:
    """What decides whether a block's stored results can be trusted.

    Attributes:
        rescaled: Whether its scale of round-off is not its diagonal.
        load: The largest entry of its loads in the interior.
        lifts: For each term, the largest entry of the lift's column in the interior.
        pivots: For each term, the least diagonal entry in the interior that is not zero.
    """

    rescaled: bool
    load: float
    lifts: tuple[float, ...]
    pivots: tuple[float, ...]

    def revised(self, key: str, weights: Iterable[Weights]) -> str:
        """A block's key, for results that rest on its condensation with any of these weights."""
        affected = self.rescaled or any(map(self._has_large_border, weights))
        return key_of("revised block", key) if affected else key

    def _has_large_border(self, weights: Weights) -> bool:
        terms = [
            (abs(w), *each) for w, *each in zip(weights, self.lifts, self.pivots, strict=True) if w
        ]
        border = max([self.load, *(w * lift for w, lift, _ in terms)])
        return any(border > LARGEST_BORDER * w * pivot for w, _, pivot in terms)


def scaling_of(block: Block) -> Scaling:
    """Measure a block."""
    interior, lift = block.outline.interior, np.eye(1, len(block.loads), len(block.loads) - 1)[0]
    lifts = (np.zeros(0) if A is None else (A @ lift)[:interior] for A in block.matrices)
    return Scaling(
        block.scales is not block.diagonals,
        float(np.abs(block.loads[:interior]).max(initial=0.0)),
        tuple(float(np.abs(column).max(initial=0.0)) for column in lifts),
        tuple(float(d[d > 0].min(initial=np.inf)) for d in block.diagonals[:, :interior]),
    )
