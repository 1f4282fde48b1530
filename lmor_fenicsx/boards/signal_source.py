"""The matrices and the ports of a signal model's tiles, for the solver."""

from collections.abc import Callable, Mapping
from functools import partial

from lmor_fenicsx.boards.signal_field import create_field
from lmor_fenicsx.decomposition.block import InputHashes
from lmor_fenicsx.decomposition.local_system import LocalLoads, LocalMatrices
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pcb.fitted.model import SignalModel
from lmor_fenicsx.problems.meshed_field import MeshedField
from lmor_fenicsx.runtime.context import Context
from lmor_fenicsx.runtime.exchange import merged, share_out
from lmor_fenicsx.runtime.records import digest
from lmor_fenicsx.runtime.stage import key_of


class SignalSource:
    """A `MatrixSource`. Every rank has the whole model, and assembles its own tiles.

    Attributes:
        model: Assigning one with the same tiling is the edit.
    """

    def __init__(self, context: Context, model: SignalModel) -> None:
        self._comm, self.model = context.comm, model
        costs = dict.fromkeys(range(len(model.tiling.boxes)), 0.0)
        costs |= {label: len(system.edges) for label, system in model.systems.items()}
        self.owners: Mapping[int, int] = share_out(costs, context.leaders)

    def hashes(self) -> dict[int, InputHashes]:
        """For the tiles that have unknowns, hashes of their terms and of their ports."""
        own = {}
        for label, system in self.model.systems.items():
            if self.owners[label] == self._comm.rank:
                ports = key_of("tile ports", digest(system.ports))
                own[label] = InputHashes(
                    key_of("tile terms", system.content_hash()), ports, ports, ""
                )
        return dict(sorted(merged(self._comm, own).items()))

    def matrices(self, labels: list[int]) -> Callable[[int], LocalMatrices]:
        """A function that assembles a tile."""
        return lambda label: self.model.systems[label].matrices()

    def loads(self, labels: list[int]) -> Callable[[int], LocalLoads]:
        """A function that gives a tile's part of each port's voltage."""
        return lambda label: self.model.systems[label].loads()

    outputs = loads

    def ordered_field_builder(self) -> Callable[[Mapping[int, Array]], MeshedField]:
        """What gives the electric field on the present mesh."""
        edges = {label: system.edges for label, system in self.model.systems.items()}
        return partial(create_field, self._comm, self.model.prisms, edges)
