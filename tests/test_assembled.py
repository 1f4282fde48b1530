"""The global view of a problem against a plain DOLFINx solve."""

import numpy as np
import pytest

from lmor_fenicsx.toolbox.assembled import Assembled
from models import noise, square, two_materials


@pytest.mark.complex_build
def test_solution_and_norm():
    model = two_materials(square(12), lambda x: noise(x) > 0.5, degree=2)
    model.L = [(lambda p: p["mu"], model.L[0][1])]
    system, point = Assembled(model.problem(5)), {"mu": 30.0}
    solution, exact = system.solve(point), model.reference(point)
    assert np.allclose(system.function(solution).x.array, exact.x.array)
    assert system.norm(solution, point, lifted=True) == pytest.approx(model.norm(exact, point))
