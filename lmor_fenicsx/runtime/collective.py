"""Failing together: an error on one rank becomes the same error on all of them."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from lmor_fenicsx.errors import LmorError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code; if any rank raises, all raise the lowest such rank's message.

    The body must not communicate on `comm`: a rank that has failed would not take part.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    messages = comm.allgather(None if failure is None else describe(failure))
    first = next((message for message in messages if message is not None), None)
    if first is not None:
        raise LmorError(first) from failure


def check_same(comm: MPI.Comm, value: object, what: str) -> None:
    """Refuse a value that differs between the ranks. `what` names it, in the plural."""
    if comm.size > 1 and not all(comm.allgather(comm.bcast(value) == value)):
        raise LmorError(f"{what} differ between the ranks; pass the same on all.")


def describe(error: Exception) -> str:
    """The message of an error, with its type where the library did not raise it."""
    return str(error) if isinstance(error, LmorError) else f"{type(error).__name__}: {error}"
