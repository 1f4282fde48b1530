"""What the gallery's scripts share: their arguments, their report, and the frame of a picture."""

import argparse
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem
from matplotlib.figure import Figure
from ufl import action

comm = MPI.COMM_WORLD


def read_arguments(description, n, steps):
    """The command line, with these defaults for the size of the mesh and the length of the loop."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--n", type=int, default=n, help=f"cells along y (default: {n})")
    parser.add_argument("--steps", type=int, default=steps, help=f"of the loop (default: {steps})")
    parser.add_argument("--peer", default="", help="try only the plain solvers that start so")
    parser.add_argument("--output", type=Path, default="output", help="folder (default: ./output)")
    arguments = parser.parse_args()
    if not (20 <= arguments.n <= 4000 and 2 <= arguments.steps <= 1000):
        parser.error("--n must be from 20 to 4000, and --steps from 2 to 1000")
    return arguments


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


class Log:
    """What the library's solves proved and computed.

    It keeps only the last solution, since each holds the factors from which its field is built.
    """

    def __init__(self):
        self.rows, self.last = [], None

    def add(self, solution):
        self.rows.append((solution.certified, solution.error, solution.work.factorizations))
        self.last = solution
        return solution

    def show(self):
        certified, errors, (first, *later) = zip(*self.rows, strict=True)
        proven = "certified" if all(certified) else "not all certified"
        show(f"{len(errors)} solves, {proven}, error at most {max(errors):.2e}")
        show(f"Subdomains factorized: {first} at first, then at most {max(later)} in a solve")


def compare(seconds, best, a, field, plain_field):
    """Print both times, and the distance of the two last fields in the energy of `a`."""
    difference = field.copy()
    difference.x.array[:] -= plain_field.x.array
    gap, whole = (
        abs(comm.allreduce(fem.assemble_scalar(fem.form(action(action(a, w), w))))) ** 0.5
        for w in (difference, plain_field)
    )
    V, ratio = field.function_space, best.seconds / seconds
    unknowns = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    verdict = f"{ratio:.1f} times as fast" if ratio >= 1 else f"{1 / ratio:.1f} times as slow"
    show(f"The last fields differ by {gap / whole:.2e}, on {unknowns:,} unknowns")
    show(f"Plain:     {best.seconds:.2f} s, by {best.name}")
    show(f"Localized: {seconds:.2f} s with the first solve, {verdict}")


@contextmanager
def picture(path, layout, size):
    """Axes by name, as matplotlib's `subplot_mosaic` lays them out. Rank 0 saves them."""
    figure = Figure(figsize=size, layout="constrained")
    yield figure.subplot_mosaic(layout)
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100, bbox_inches="tight")
    show(f"The picture is {path}")
