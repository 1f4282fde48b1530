"""The ranks, the store and the account that one problem works with."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.factorization import Factorizer
from lmor_fenicsx.linalg.kept_factors import KeptFactors
from lmor_fenicsx.linalg.team import team_of
from lmor_fenicsx.options import Options, resolve
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.exchange import merged
from lmor_fenicsx.runtime.parking import Parking
from lmor_fenicsx.runtime.store import Store
from lmor_fenicsx.runtime.work import Tally


class Context:
    """Shared by all stages of a problem.

    Attributes:
        leaders: The first rank of each group. Only they own subdomains.
        factorizer: Works on a leader's group within `local_work`, and otherwise on the rank.
        factors: Its factorizations that are open, each named by a kind and an item of a stage.
        clock: Counts the changes to the stages' results, alike on all ranks.
        training_share: The training's tolerance over the user's, where the options name none.
    """

    def __init__(self, comm: MPI.Intracomm, store: Store, options: Options) -> None:
        size = options.ranks_per_group
        if comm.size % size:
            raise LmorError(
                f"ranks_per_group is {size}, but the mesh lives on {comm.size} ranks; "
                "choose a divisor of that."
            )
        self.comm, self.store, self.options = comm, store, resolve(options)
        self.leaders = list(range(0, comm.size, size))
        self.parking = Parking(options.memory, store.folder)
        self.tally = Tally()
        self.factorizer = Factorizer()
        self.factors = KeptFactors(self.factorizer, low_memory=options.memory is not None)
        self._team: MPI.Intracomm = MPI.COMM_SELF
        self.clock = 0
        self.training_share = 0.3
        self._changed: dict[int, int] = {}

    def note_change(self, labels: Iterable[int]) -> None:
        """Results in these subdomains have come or gone."""
        self.clock += 1
        self._changed.update(dict.fromkeys(labels, self.clock))

    def changed_since(self, clock: int) -> list[int]:
        """The subdomains in which results have come or gone since then."""
        return [label for label, when in self._changed.items() if when > clock]

    @contextmanager
    def call(self) -> Iterator[None]:
        """Enclose one collective call: a fresh account, the groups' communicators, one BLAS thread.

        Local matrices are too small to gain from threads, and the other cores run other ranks.
        """
        self.tally = Tally()
        size = self.options.ranks_per_group
        self._team = team_of(self.comm, size)
        self.factors.begin(self.comm, self._team, size > 1 or self.options.local_solver == "sparse")
        with _thread_pools().limit(limits=1):
            yield
        self.factors.end()
        self._book_sparse_factorizations()

    @contextmanager
    def local_work(self) -> Iterator[Factorizer]:
        """Each leader computes with its group's help; a failure is raised on all ranks."""
        with together(self.comm), self.factorizer.shared_over(self._team):
            yield self.factorizer

    def progress[T](self, items: Collection[T], name: str) -> Iterable[T]:
        """Iterate, with a bar on the first rank once the work has taken a second."""
        wanted = self.options.progress
        if wanted is None:
            wanted = sys.stderr is not None and sys.stderr.isatty()
        if self.comm.rank > 0 or not wanted or not items:
            return items
        return tqdm(items, name, leave=False, delay=1.0)

    def _book_sparse_factorizations(self) -> None:
        """Add those that no stage has booked. One of each kind, for an item, count as one."""
        made: Counter[Any] = Counter()
        for (_, item), count in merged(self.comm, self.factors.made).items():
            made[item] = max(made[item], count)
        booked = self.tally.items["factorizations"]
        booked += (made - Counter(booked)).elements()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
