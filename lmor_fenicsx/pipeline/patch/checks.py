"""Whether combinations of a block's terms are energies."""

from collections.abc import Callable, Collection, Iterable, Mapping

from lmor_fenicsx.decomposition.condensation import is_semi_definite
from lmor_fenicsx.parameters import Weights
from lmor_fenicsx.pipeline.patch.subdomains import Directed, Subdomains, first
from lmor_fenicsx.runtime.records import record
from lmor_fenicsx.runtime.stage import Stage


@record
class Verdict:
    """The outcome of a check that takes a factorization."""

    holds: bool


class EnergyCheck:
    """A stage of verdicts on semi-definiteness. It holds those of its latest call."""

    def __init__(self, subdomains: Subdomains) -> None:
        self._subdomains = subdomains
        self._stage: Stage[Directed, Verdict, bool] = subdomains.stage(
            "checks", first, lambda verdict: verdict.holds
        )

    def verdicts(
        self,
        labels: Collection[int],
        units: Callable[[int], Iterable[Weights]],
        setting: object = None,
    ) -> Mapping[Directed, bool]:
        """Check each subdomain with each of its directions, which `setting` decides. Collective."""
        subdomains = self._subdomains
        blocks, factorizer = subdomains.blocks.results, subdomains.context.factorizer

        def keys(label: int) -> dict[Directed, str]:
            return subdomains.directed_keys("semi-definite", ((label, u) for u in units(label)))

        self._stage.update(
            subdomains.table(self._stage).several(labels, keys, setting),
            lambda _: lambda item: Verdict(is_semi_definite(blocks[item[0]], item[1], factorizer)),
        )
        return self._stage.summaries
