"""The owners of subdomains, and the traffic between them."""

from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from lmor_fenicsx.messages import allgather, alltoall


def exchange[T](comm: MPI.Intracomm, messages: Iterable[tuple[int, T]]) -> list[T]:
    """Deliver each (rank, message). Returns those received, in the order of the sending ranks."""
    boxes: list[list[T]] = [[] for _ in range(comm.size)]
    for rank, message in messages:
        boxes[rank].append(message)
    own, boxes[comm.rank] = boxes[comm.rank], []  # not copied
    received = alltoall(comm, [box or None for box in boxes])
    received[comm.rank] = own
    return [message for box in received for message in box or ()]


def merged[K, V](comm: MPI.Intracomm, entries: Mapping[K, V]) -> dict[K, V]:
    """The entries of all ranks, on all ranks."""
    if comm.size == 1:
        return dict(entries)
    return {key: value for part in allgather(comm, entries) for key, value in part.items()}


def share_out(costs: Mapping[int, float], ranks: list[int]) -> dict[int, int]:
    """Give each rank a run of consecutive labels, of about equal total cost.

    Consecutive labels tend to be neighbours, so most patches need no other rank's data.
    """
    labels = sorted(costs)
    weights = np.array([costs[label] for label in labels], dtype=float)
    centres = (np.cumsum(weights) - weights / 2) / weights.sum()
    groups = np.minimum((centres * len(ranks)).astype(int), len(ranks) - 1)
    return {label: ranks[group] for label, group in zip(labels, groups, strict=True)}


def summed(comm: MPI.Intracomm, values: Any) -> Any:
    """The sum of all ranks' arrays, which must agree in shape and type, on all ranks."""
    if comm.size == 1:
        return values
    total = np.array(values, order="C")
    flat = total.reshape(-1)
    for start in range(0, len(flat), 2**26):  # MPI counts in 32 bits
        comm.Allreduce(MPI.IN_PLACE, flat[start : start + 2**26])
    return total
