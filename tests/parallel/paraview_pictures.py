"""Draws every picture of a problem on a graph partition.

paraview_pictures.py FOLDER
"""

import sys
from pathlib import Path

from mpi4py import MPI

import lmor_fenicsx as lmor
from models import heat, square


def draw_all(folder):
    problem = heat(square(12), degree=2).problem(5)
    solution = problem.solve()
    lmor.plot.field(solution.function, folder / "field.png")
    lmor.plot.subdomains(problem, folder / "subdomains.png")
    for draw in [lmor.plot.basis_sizes, lmor.plot.indicators, lmor.plot.recomputed]:
        draw(problem, solution, folder / f"{draw.__name__}.png")
    return solution


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    solution = draw_all(folder)
    lmor.plot.field(heat(square(1)).sigma, folder / "two_cells" / "sigma.png")
    try:
        lmor.plot.field(solution.function, folder / "field.png" / "below_a_file.png")
    except lmor.LmorError as error:
        print(*MPI.COMM_WORLD.gather(str(error)) or [], sep="\n")
