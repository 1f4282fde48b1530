"""The outputs, on each subdomain's unknowns and on the reduced functions."""

import numpy as np

from lmor_fenicsx.decomposition.block import Functionals
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.patch.operators import Operators
from lmor_fenicsx.pipeline.patch.spaces import Spaces
from lmor_fenicsx.pipeline.patch.subdomains import single
from lmor_fenicsx.runtime.stage import Stage, key_of


class Outputs:
    """The stages of the outputs. All is collective.

    Attributes:
        functionals: By subdomain, if there are outputs. The summary lists those that it feeds.
    """

    def __init__(self, operators: Operators, spaces: Spaces) -> None:
        self._operators, self._spaces = operators, spaces
        self.functionals: Stage[int, Functionals, tuple[int, ...]] = operators.stage(
            "outputs", single, lambda each: tuple(each.present.tolist())
        )
        self._reduced: Stage[int, Functionals, Array] = operators.stage(
            "outputs", single, lambda each: each.rows
        )

    def rows(self) -> Array:
        """Bring the stages up to date; returns the outputs as rows on the reduced coefficients."""
        operators, cells, system = self._operators, self._spaces.cells, self._spaces.system
        blocks, given, functionals = operators.blocks, operators.output_keys, self.functionals
        functionals.update(
            operators.table(functionals).keys(
                {label for label, key in given.items() if key},
                lambda d: key_of("functionals", blocks.keys[d], given[d]),
            ),
            lambda labels: operators.source.functionals(labels, blocks.results),
        )
        self._reduced.update(
            operators.table(self._reduced).keys(
                functionals.keys,
                lambda d: key_of("outputs", functionals.keys[d], cells.summaries[d].content_hash),
            ),
            lambda _: (
                lambda d: Functionals(functionals.results[d].rows @ cells.results[d].functions)
            ),
        )
        parts = dict(sorted(self._reduced.summaries.items()))
        if not parts:
            return np.zeros((0, system.size + 1))
        values = np.hstack(list(parts.values()))
        rows = np.zeros((system.size + 1, len(values)), values.dtype)
        np.add.at(rows, np.concatenate([system.places[label] for label in parts]), values.T)
        return rows.T
