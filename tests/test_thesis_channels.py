"""The small runs of the studies on where the channels' bases lie, and on what an edit repeats."""

from itertools import product

import numpy as np
import pytest
from common import Channels

SQUARES, SIDE = 44, 4
BOXES = list(product(range(SIDE), repeat=2))


@pytest.fixture(scope="module")
def conductors():
    """By geometry and by subdomain (column, row), which of the mesh's cells conduct."""
    channels, found = Channels(SQUARES), {}
    midpoints = channels.conductor.function_space.tabulate_dof_coordinates()[:, :2]
    boxes = (midpoints * SIDE).astype(int)
    for geometry in range(1, 6):
        channels.set_geometry(geometry)
        values = channels.conductor.x.array.real
        found[geometry] = {box: values[(boxes == box).all(axis=1)] for box in BOXES}
    return found


def touching(boxes):
    """The subdomains that have a point in common with one of these."""
    return {box for box in BOXES if any(abs(np.subtract(box, b)).max() <= 1 for b in boxes)}


def test_only_subdomains_of_two_materials_have_cell_functions(small_run, conductors):
    """In one material and with no source, the extensions are the solutions for every mu."""
    sizes = {"cell": {}, "interface": {}, "vertex": {}}
    for row in small_run("basis_sizes"):
        place = tuple(float(row[axis]) * SIDE - 0.5 for axis in "xy")
        sizes[row["kind"]][place] = int(row["size"])
    mixed = {box for box, values in conductors[1].items() if np.ptp(values) > 0}
    assert sizes["cell"].keys() == set(BOXES) != mixed
    assert {box for box, size in sizes["cell"].items() if size} == mixed
    assert list(sizes["vertex"].values()) == [1] * (SIDE - 1) ** 2
    assert len(sizes["interface"]) == 2 * SIDE * (SIDE - 1)
    # The channels cross the vertical interfaces of the two middle rows, and no others.
    vertical = {place: size for place, size in sizes["interface"].items() if place[0] % 1}
    crossed = [size for (_, row), size in vertical.items() if row in (1, 2)]
    assert min(crossed) > max(size for (_, row), size in vertical.items() if row in (0, 3))


def test_an_edit_repeats_the_work_within_its_reach(small_run, conductors):
    """An interface is trained on the subdomains that touch both of its own."""
    rows = {(int(row["geometry"]), row["reused"]): row for row in small_run("repeated_training")}
    counts = {key: (int(row["trainings"]), int(row["greedies"])) for key, row in rows.items()}
    interfaces = [(a, b) for a in BOXES for b in BOXES if b in [(a[0] + 1, a[1]), (a[0], a[1] + 1)]]
    for geometry in range(2, 6):
        old, new = conductors[geometry - 1], conductors[geometry]
        changed = {box for box in BOXES if (old[box] != new[box]).any()}
        reached = [(a, b) for a, b in interfaces if changed & touching([a]) & touching([b])]
        assert counts[geometry, "nothing"] == (len(interfaces), len(BOXES))
        assert counts[geometry, "previous geometry"] == (len(reached), len(touching(changed)))
    # The left end of geometry 5 is that of geometry 4, and its right end that of geometry 2.
    assert counts[5, "all earlier geometries"] == (0, 0)
    for (geometry, _), row in rows.items():
        fresh = rows[geometry, "nothing"]
        assert row["size"] == fresh["size"] and float(row["error"]) < 1e-2
        assert float(row["error"]) == pytest.approx(float(fresh["error"]), rel=1e-6)
