"""The training's variants and an interface's operator, on any number of ranks."""

from mpi4py import MPI

from lmor_fenicsx.toolbox.range_finder import optimal_range
from lmor_fenicsx.toolbox.training import interfaces, transfer_operator
from models import check, square, thesis, two_materials

model = two_materials(square(16), lambda x: abs(x[1] - 0.4) < 0.05)
options = thesis(
    decomposition="basic", training="optimal", cell_training="transfer", training_set=2
)
problem = model.problem((4, 2), options=options)
solution = problem.solve({"mu": 50.0})
check(model, solution, 1e-3)
with transfer_operator(problem, interfaces(problem)[0], {"mu": 7.0}) as T:
    values = MPI.COMM_WORLD.gather(optimal_range(T, 2).singular_values[-1])
if MPI.COMM_WORLD.rank == 0:
    print(solution.size, *{f"{value:.5e}" for value in values})
