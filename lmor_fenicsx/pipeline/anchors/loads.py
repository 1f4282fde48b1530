"""The fixed vectors of a wave problem: its loads, the probe and the outputs."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.pipeline.anchors.model import WaveModel
from lmor_fenicsx.pipeline.loop import Request
from lmor_fenicsx.runtime.collective import together
from lmor_fenicsx.runtime.parking import Slot
from lmor_fenicsx.runtime.records import record


@record
class Present:
    """The ascending `numbers` of the vectors that a subdomain has, and their `stack`."""

    numbers: Array
    stack: Array


class Loads:
    """The vectors, on the free unknowns, for the model as it is at creation. Collective.

    They are the terms of `L`, the outputs as the loads of their dual problems, each part of the
    operator applied to the lift, and the probe. The outputs' conjugates follow, and are no loads.

    Attributes:
        count: The number of loads.
        outputs: The number of outputs.
        lifted: Where the parts applied to the lift stand among the loads.
        lift_squares: (parts,) the lift's product with itself in each part.
        lift_outputs: (outputs,) their values at the lift.
        outputs_are_real: Whether they have no imaginary entries.
    """

    def __init__(self, model: WaveModel) -> None:
        self._model, comm, subdomains = model, model.context.comm, model.subdomains
        self._slots: dict[int, Slot] = {}
        found = []
        with together(comm):
            for label in model.labels:
                loads, free = subdomains.loads.results[label], model.shared(label).stop
                outputs = loads.vectors[:, :0]
                if label in subdomains.outputs.results:
                    outputs = subdomains.outputs.results[label].vectors
                images = self._images(label, loads.lift)
                probe = model.sketches.results[label].probe
                stack = [*loads.vectors.T, *outputs.T, *images, probe, *outputs.T.conj()]
                numbers = np.flatnonzero([vector[:free].any() for vector in stack])
                kept = np.array([stack[k][:free] for k in numbers], complex)
                self._slots[label] = model.parking.slot(
                    Present(numbers, kept.reshape(len(numbers), free))
                )
                real = np.isrealobj(loads.vectors) and np.isrealobj(loads.lift)
                at_lift = images[:, free:] @ loads.lift.conj(), loads.lift @ outputs[free:]
                found.append(
                    (
                        loads.vectors.shape[1] + outputs.shape[1],
                        *at_lift,
                        real,
                        np.isrealobj(outputs),
                    )
                )
        everywhere = [each for part in comm.allgather(found) for each in part]
        terms, squares, values, reals, real_outputs = zip(*everywhere, strict=True)
        self.lift_squares, self.lift_outputs = np.sum(squares, axis=0), np.sum(values, axis=0)
        self.lifted = slice(terms[0], terms[0] + len(self.lift_squares))
        self.count, self.outputs = self.lifted.stop + 1, len(self.lift_outputs)
        self._are_real = all(reals) and all(unit == 1 for _, unit in model.parts.parts)
        self.outputs_are_real = all(real_outputs)

    def of(self, label: int) -> tuple[Array, Array]:
        """The numbers of those that one of this rank's subdomains has, and their stack."""
        present = self._slots[label].get()
        return present.numbers, present.stack

    def factors(self, requests: Sequence[Request]) -> Array:
        """(loads, requests + 1) the right-hand sides for one operator, with the probe last."""
        factors = np.zeros((self.count, len(requests) + 1), complex)
        operator = self._model.parts.factors(requests[0].weights)
        for column, request in zip(factors.T, requests, strict=False):
            column[: len(request.load_weights)] = request.load_weights
            column[self.lifted] = -request.lift * operator
        factors[-1, -1] = 1
        return factors

    def give_real_solution(self, request: Request) -> bool:
        """Whether all of a request's data are real. Not collective."""
        is_real = self._are_real and (bool(request.lift) or self.outputs_are_real)
        return is_real and np.isrealobj(request.weights + request.load_weights)

    def _images(self, label: int, lift: Array) -> Array:
        """(parts, n) each part of the operator applied to the lift."""
        model, free = self._model, self._model.shared(label).stop
        images = np.zeros((model.parts.count, free + len(lift)), complex)
        if lift.any():
            x = np.pad(lift, (free, 0))
            for part, (indptr, indices, entries), _ in model.local_parts(label):
                images[part] = scipy.sparse.csr_array((entries, indices, indptr)) @ x
        return images
