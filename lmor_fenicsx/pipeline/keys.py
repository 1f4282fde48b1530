"""A stage's keys, of which only those near a change are made again."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from lmor_fenicsx.decomposition.block import Outline
from lmor_fenicsx.runtime.context import Context


class KeyTable[Item]:
    """Keys by place: a label, an entity, or `(label,)`.

    A place's keys may depend on the setting, and on any stage's results in its subdomains and in
    those that touch them.

    Args:
        context: Knows in which subdomains results have changed.
        outlines: The current ones, at all times.
        ring: False if the keys do not depend on the subdomains that touch a place's own.
    """

    def __init__(
        self, context: Context, outlines: Mapping[int, Outline], ring: bool = True
    ) -> None:
        self._context, self._outlines, self._ring = context, outlines, ring
        self._setting: object = object()
        self._seen = 0
        self._items: dict[Any, Mapping[Item, str]] = {}
        self._keys: dict[Item, str] = {}

    def keys(
        self, places: Collection[Any], key: Callable[[Any], str], setting: object = None
    ) -> Mapping[Item, str]:
        """The current keys, if each place is an item."""
        return self.several(places, lambda place: {place: key(place)}, setting)

    def several(
        self, places: Collection[Any], keys: Callable[[Any], Mapping[Item, str]], setting: object
    ) -> Mapping[Item, str]:
        """The current keys, if a place has any number of items."""
        known, self._setting = self._setting, object()  # after an interrupt, all keys are made anew
        if setting != known:
            self._items, self._keys = {}, {}
        stale = self._near(self._context.changed_since(self._seen)) if self._items else set()
        for place in (stale & self._items.keys()) | self._items.keys() - places:
            for item in self._items.pop(place):
                del self._keys[item]
        for place in [place for place in places if place not in self._items]:
            self._items[place] = keys(place)
            self._keys.update(self._items[place])
        self._seen, self._setting = self._context.clock, setting
        return self._keys

    def _near(self, labels: list[int]) -> set[Any]:
        outlines = self._outlines
        ring = {*labels}
        if self._ring:
            ring.update(*(e for d in labels if d in outlines for e in outlines[d].entities))
        entities = (e for d in ring if d in outlines for e in outlines[d].entities)
        return {*ring, *((label,) for label in ring), *entities}
