"""What all stages of the default method share: their keys, and results from other ranks."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.pipeline.keys import KeyTable
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import exchange
from lmor_fenicsx.runtime.stage import Stage


class KeyedStage[Item, Result, Summary](Stage[Item, Result, Summary]):
    """A stage that makes its keys itself, and only near a change.

    Args:
        outlines: The current ones, at all times. See `Stage` for the other arguments.
    """

    def __init__(
        self,
        context: Context,
        name: str,
        subdomains: Callable[[Item], tuple[int, ...]],
        owners: Mapping[int, int],
        outlines: Mapping[int, Outline],
        summarize: Callable[[Result], Summary],
        **storing: Any,
    ) -> None:
        super().__init__(context, name, subdomains, owners, summarize, **storing)
        self._table: KeyTable[Item] = KeyTable(context, outlines, ring=False)

    def refresh(
        self,
        places: Collection[Any],
        keys: Callable[[Any], Mapping[Item, str]],
        setting: object,
        compute: Callable[[Item], Result] | None = None,
        prepare: Callable[[list[Item]], Callable[[Item], Result]] | None = None,
        **conditions: Callable[[Any], bool],
    ) -> None:
        """Bring the results up to date. Collective.

        Args:
            places: The subdomains or entities.
            keys: Gives a place's items with their keys.
            setting: All that the keys depend on, apart from results in the place's subdomains.
            compute: Gives an item's result from what its owner holds.
            prepare: In place of `compute`, as in `Stage.update`, like the `conditions`.
        """
        given: Any = compute
        chosen = prepare or (lambda _: given)
        self.update(self._table.several(places, keys, setting), chosen, **conditions)


def requested[Item, T](
    context: Context, owner: Callable[[Item], int], items: Iterable[Item], make: Callable[[Item], T]
) -> Callable[[Item], T]:
    """A function that gives `make(item)` as the item's owner computes it. Collective.

    This rank's own items are computed when they are asked for, and all others now.
    """
    comm = context.comm
    if comm.size == 1:
        return make
    wanted = sorted({item for item in items if owner(item) != comm.rank}, key=repr)
    asked = exchange(comm, ((owner(item), (comm.rank, item)) for item in wanted))
    with context.local_work():
        replies = [(rank, (item, make(item))) for rank, item in asked]
    received = dict(exchange(comm, replies))
    return lambda item: received[item] if item in received else make(item)
