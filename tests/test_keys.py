"""Keys are made again only near a change, and must equal those made from nothing."""

from unittest.mock import patch

import numpy as np
import ufl
from dolfinx import default_scalar_type as scalar
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dx, inner

import lmor_fenicsx as lmor
from lmor_fenicsx.pipeline.keys import KeyTable
from models import check, disc, piecewise, square, two_materials

KINDS = ["coefficient", "cleared", "load", "boundary", "held", "freed", "output", "parameter"]
EDITS = st.tuples(st.sampled_from(KINDS), st.integers(0, 10**6), st.booleans())


@settings(max_examples=8)
@given(st.sampled_from([(5, 4), 14]), st.booleans(), st.lists(EDITS, min_size=2, max_size=6))
@example((5, 4), False, [(kind, k, True) for k, kind in enumerate(KINDS)])
@example((5, 4), True, [(kind, k, True) for k, kind in enumerate(KINDS[::-1])])
def test_after_any_edits_all_keys_are_those_made_afresh(subdomains, untrained, edits):
    """The second term is present in one corner only, so that edits make it come and go."""
    model = two_materials(square(20), lambda x: x[0] + x[1] < 0.5, high=100)
    V, v = model.V, ufl.TestFunction(model.V)
    load, weight = piecewise(V.mesh, 1.0), piecewise(V.mesh, 1.0)
    model.L = [(1, inner(load, v) * dx)]
    options = lmor.Options(training="none" if untrained else None)
    problem = model.problem(subdomains, outputs={"mean": inner(weight, v) * dx}, options=options)
    point, walls, reused, several = {"mu": 10.0}, list(model.bcs), [], KeyTable.several

    def compared(table, places, keys, setting):
        made = []
        found = several(table, places, lambda place: made.append(place) or keys(place), setting)
        assert found == {item: key for place in places for item, key in keys(place).items()}
        reused.append(len(places) - len(made))
        return found

    with patch.object(KeyTable, "several", compared):
        problem.solve(point)
        for kind, seed, solved in edits:
            rng = np.random.default_rng(seed)
            cells, value = disc(load, rng.random(2), 0.07), 10 ** rng.uniform(-1, 2)
            if kind in ("coefficient", "load", "output"):
                edited = {"coefficient": model.sigma, "load": load, "output": weight}[kind]
                edited.x.array[cells] = value
            elif kind == "cleared":
                model.sigma.x.array[disc(load, rng.random(2) / 2, 0.3)] = 0
            elif kind == "boundary":
                walls[0].g.value[...] = value * (seed % 2)
            elif kind == "parameter":
                point = {"mu": 10 ** rng.uniform(0, 2)}
            else:
                dofs = np.unique(V.dofmap.list[cells])
                held = [*model.bcs, fem.dirichletbc(scalar(0), dofs, V)]
                problem.bcs = model.bcs = held if kind == "held" else walls
            if solved:
                problem.solve(point)
        check(model, problem.solve(point), 1e-3)
    assert sum(reused) > 0 or len(edits) < len(KINDS)
