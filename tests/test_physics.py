"""The ready-made forms against closed forms, by direct solves; Touchstone; bad input."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import skrf
import ufl
from dolfinx import fem, mesh
from scipy.constants import c, epsilon_0, mu_0

import lmor_fenicsx as lmor
from lmor_fenicsx import physics
from models import cube, facet_tags, midpoints, piecewise, side, square
from wave_models import CUTOFF, Direct, at, guide, plates

FREQUENCIES = np.array([1e9, 3.5e9, 6e9])


def scattering(equation, bc, frequencies=FREQUENCIES):
    return physics.s_parameters(Direct(equation, [bc]), equation, frequencies)


def line(dim, resistances, epsilon=1.0, mu=1.0):
    """The S-parameters of `plates`, from the chain matrix of a transmission line."""
    z = physics.VACUUM_IMPEDANCE * np.sqrt(mu / epsilon + 0j) * (0.25 if dim == 3 else 1e-3)
    phase = 2 * np.pi * FREQUENCIES / c * np.sqrt(mu * epsilon + 0j) * 20e-3
    cos, sin = np.cos(phase), 1j * np.sin(phase)
    chain = np.array([[cos, z * sin], [sin / z, cos]]).transpose(2, 0, 1)
    return skrf.network.a2s(chain, np.array(resistances))


@pytest.mark.complex_build
@pytest.mark.parametrize("unit", [1e-3, 1.0])
@pytest.mark.parametrize(("dim", "resistances"), [(2, (0.2, 0.5)), (3, (50.0, 120.0))])
def test_lumped_ports_on_a_line(dim, resistances, unit):
    _, equation, bc = plates(dim, unit, resistances=resistances)
    assert scattering(equation, bc).s == pytest.approx(line(dim, resistances), abs=1e-5)


def test_lossy_materials():
    materials = {"permittivity": 4, "permeability": 1.5, "conductivity": 0.1, "loss_tangent": 0.05}
    _, equation, bc = plates(2, resistances=(0.2, 0.2), **materials)
    epsilon = 4 * (1 - 0.05j) - 0.1j / (2 * np.pi * FREQUENCIES * epsilon_0)
    assert scattering(equation, bc).s == pytest.approx(line(2, (0.2, 0.2), epsilon, 1.5), abs=1e-4)

    direct = Direct(equation)
    for _, term in direct.a:
        dense = term.toarray()
        assert np.isrealobj(np.real_if_close(dense)) and dense == pytest.approx(dense.T, abs=1e-6)
        values = np.linalg.eigvalsh(dense)
        assert values[0] > -1e-12 * values[-1]


def test_a_port_of_two_gaps_inside_the_mesh():
    """A strip between two grounds is two lines in parallel. A port in its middle sees four."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[-10, -1], [10, 1]], [20, 4])
    V = fem.functionspace(domain, ("N1curl", 2))
    gaps = [lambda x, s=s: at(0, 0)(x) & (s * x[1] > -1e-9) for s in (1, -1)]
    tags = facet_tags(domain, *gaps, lambda x: np.isclose(abs(x[0]), 10))
    equation = physics.maxwell(
        V,
        (1e9, 6e9),
        unit=1e-3,
        facet_tags=tags,
        walls={3: physics.VACUUM_IMPEDANCE},
        ports=[physics.LumpedPort({1: (0, 1), 2: (0, -3)}, 0.05)],
    )
    metal = physics.conductor(V, marker=lambda x: np.isclose(x[1], np.round(x[1])))
    z = physics.VACUUM_IMPEDANCE * 1e-3 / 4
    assert list(equation.parameters) == ["frequency"]
    assert scattering(equation, metal).s == pytest.approx((z - 0.05) / (z + 0.05), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1.0])
def test_a_current_and_the_product(unit):
    """A uniform current in a conducting square drives E = −J / (σ + iωε)."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.01 / unit] * 2], [3, 3])
    V = fem.functionspace(domain, ("N1curl", 2))
    equation = physics.maxwell(V, (1e8, 1e9), unit=unit, conductivity=0.01, current=(3, 4))
    direct, omega, top = Direct(equation), 2 * np.pi * 2e8, 2 * np.pi * 1e9
    field, size = direct.solve({"frequency": 2e8}), -5 / (0.01 + 1j * omega * epsilon_0)
    assert direct.outputs["current"] @ field == pytest.approx(5 * size * 1e-4)
    assert direct.norm(field) ** 2 == pytest.approx(
        abs(size) ** 2 * (top**2 * epsilon_0 + top * 0.01) * 1e-4
    )
    swirl = fem.Function(V)
    swirl.interpolate(lambda x: unit * np.array([-x[1], x[0]]))
    assert swirl.x.array @ direct.a[0][1] @ swirl.x.array == pytest.approx(4e-4 / mu_0)


def test_port_0_is_the_current():
    _, both, bc = plates(2, current=(0, 1))
    _, ports_alone, _ = plates(2)
    direct = Direct(both, [bc])
    fields = [direct.solve(both.excitation(2e9, port)) for port in (0, 1)]
    assert fields[1] == pytest.approx(Direct(ports_alone, [bc]).solve(both.excitation(2e9, 1)))
    # Reciprocity: the loads are −iω J and 2iω l.
    assert direct.outputs["port 1"] @ fields[0] == pytest.approx(
        -direct.outputs["current"] @ fields[1] / 2
    )


def test_100_kilohertz_on_a_millimetre_model_is_refused_and_the_frequency_named_is_accurate():
    def model(frequency, unit=1e-3):
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [4e-3 / unit] * 2], [12, 12])
        V = fem.functionspace(domain, ("N1curl", 2))
        return V, physics.maxwell(V, frequency, unit=unit, current=(3, 4))

    def error(values, frequency):
        exact = fem.Function(V)
        exact.interpolate(lambda x: np.outer([3, 4], np.ones(x.shape[1])))
        exact = exact.x.array / (-2j * np.pi * frequency * epsilon_0)
        return np.linalg.norm(values - exact) / np.linalg.norm(exact)

    with pytest.raises(lmor.LmorError, match="round-off in the curl-curl term") as refusal:
        model(1e5)
    lowest = float(re.search(r"lowest usable frequency is (\S+) Hz", str(refusal.value))[1])
    V, equation = model(lowest)
    assert model(lowest, unit=1.0)[1].lowest_frequency == equation.lowest_frequency == lowest
    direct = Direct(equation)
    assert 1e-7 < error(direct.solve({"frequency": lowest}), lowest) < 1e-4

    # What the refusal prevents:
    ratio = 1e5 / lowest
    direct.a[1] = -(ratio**2), direct.a[1][1]
    direct.L[0] = -2j * np.pi * 1e5, direct.L[0][1]
    assert error(direct.solve({"frequency": 1e5}), 1e5) > 1e-3
    with pytest.raises(lmor.LmorError, match="lowest usable frequency"):
        lmor.LocalizedProblem(**equation, subdomains=(2, 1)).solve({"frequency": 1e5})


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_conductor_from_cells_facets_or_a_marker(cell):
    domain = cube(2, cell, MPI.COMM_SELF)
    V = fem.functionspace(domain, ("N1curl", 2))

    def fixed(**place):
        return physics.conductor(V, **place).dof_indices()[0].tolist()

    def left(x):
        return x[0] < 0.5 + 1e-9

    cells = mesh.locate_entities(domain, 3, left)
    assert fixed(cells=cells) == fixed(marker=left) == np.unique(V.dofmap.list[cells]).tolist()
    sheet = mesh.locate_entities(domain, 2, at(1, 0.5))
    assert fixed(facets=sheet) == fixed(marker=at(1, 0.5))
    assert len(fixed(facets=sheet)) == {"tetrahedron": 48, "hexahedron": 40}[cell]
    assert set(fixed(facets=sheet, marker=left)) == {*fixed(facets=sheet), *fixed(cells=cells)}
    with pytest.warns(lmor.LmorWarning, match="empty"):
        fixed(marker=at(0, 500))


@pytest.mark.complex_build
def test_a_damped_plane_wave_of_sound():
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1000, 10]], [80, 1])
    V = fem.functionspace(domain, ("Lagrange", 2))
    equation = physics.helmholtz(
        V,
        (100, 500),
        speed=340,
        unit=1e-3,
        density=1.2,
        loss_factor=0.1,
        facet_tags=facet_tags(domain, at(0, 0), at(0, 1000)),
        fluxes={1: 2.0},
        walls={2: 600.0},
    )
    omega, x = 2 * np.pi * 400, V.tabulate_dof_coordinates()[:, 0] / 1000
    k = omega / 340 * np.sqrt(1 - 0.1j)
    reflection = (k / 1.2 - omega / 600) / (k / 1.2 + omega / 600) * np.exp(-2j * k)
    exact = 2 * 1.2 / (1j * k * (1 - reflection))
    exact *= np.exp(-1j * k * x) + reflection * np.exp(1j * k * x)
    assert Direct(equation).solve({"frequency": 400}) == pytest.approx(exact, abs=1e-5)


@pytest.mark.complex_build
def test_heat_through_a_wall_whose_material_is_edited():
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [100, 50]], [8, 4])
    V, kappa = fem.functionspace(domain, ("Lagrange", 2)), piecewise(domain, 2.0)
    equation = physics.heat(
        V,
        conductivity=kappa,
        unit=1e-3,
        source=3000,
        facet_tags=facet_tags(domain, at(0, 0), at(0, 100)),
        fluxes={1: 500},
        convection={2: (10, 20)},
    )
    problem = lmor.LocalizedProblem(**equation, subdomains=(2, 2))

    def mean(left):
        """The mean of T is T(0.1) + ∫ x q / κ dx / 0.1, with the flux q = 500 + 3000 x."""
        half, whole = (250 * x**2 + 1000 * x**3 for x in (0.05, 0.1))
        return 20 + 800 / 10 + (half / left + (whole - half) / 2) / 0.1

    assert problem.solve(tol=1e-6).outputs["mean"] == pytest.approx(mean(2))
    kappa.x.array[midpoints(kappa)[0] < 50] = 0.5
    solution = problem.solve(tol=1e-6)
    assert solution.certified and solution.outputs["mean"] == pytest.approx(mean(0.5))
    problem.bcs = [side(V, 0, 100, 0)]
    assert problem.solve(tol=1e-6).outputs["mean"] == pytest.approx(mean(0.5) - 100)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("step", [0.0, 12.5])
def test_scikit_rf_reads_the_touchstone_file(tmp_path, count, step):
    s = np.random.default_rng(0).normal(size=(3, count, count, 2)) @ [1, 1j]
    references = 50 + step * np.arange(count)
    result = physics.Scattering(FREQUENCIES, s, references, [], MPI.COMM_SELF)
    result.write_touchstone(path := tmp_path / "new" / f"device.s{count}p")
    network = skrf.Network(path)
    assert np.array_equal(network.f, FREQUENCIES) and np.array_equal(network.s, s)
    assert (network.z0 == references).all()
    with pytest.raises(lmor.LmorError, match=f"end in .s{count}p"):
        result.write_touchstone(tmp_path / "device.s9p")
    with pytest.raises(lmor.LmorError, match="Cannot write"):
        result.write_touchstone(path / path.name)


def port(direction, tag=1, resistance=50):
    return {"ports": [physics.LumpedPort({tag: direction}, resistance)]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"band": (0, 1e9)}, "frequencies above 0"),
        ({"band": (2e9, 1e9)}, "the lower first"),
        ({"unit": "mm"}, "1e-3 for mm"),
        ({"permittivity": 4 - 0.1j}, "`permittivity` is .* real number"),
        ({"permittivity": 0}, "positive in every cell"),
        ({"conductivity": -1}, "not negative"),
        ({"current": (0, 0, 1)}, "2 real numbers"),
        ({"walls": {7: 377}}, r"No facet has the tag 7.*\[1, 2\]"),
        ({"walls": {1: 377}, "facet_tags": None}, "needs `facet_tags`"),
        ({"walls": [1]}, "dict from facet tags"),
        ({"ports": [1]}, "list of LumpedPort"),
        ({"round_off": 2}, "between 0 and 1"),
        (port((1, 0)), "points out of them"),
        (port((0, 0)), "not all zero"),
        (port((0, 1), resistance=0), "positive resistance"),
        ({"ports": [physics.WavePort(1, (0, 1), 2e9)]}, "stay above its cutoff"),
        ({"ports": [physics.WavePort(2, (0, 1))]}, "inside the mesh"),
    ],
)
def test_bad_input(arguments, message):
    domain = square(2, MPI.COMM_SELF)
    usual = {"band": 1e9, "facet_tags": facet_tags(domain, at(0, 0), at(0, 0.5))}
    with pytest.raises(lmor.LmorError, match=message):
        physics.maxwell(fem.functionspace(domain, ("N1curl", 2)), **usual | arguments)


def test_more_bad_input():
    V, equation, bc = guide((2, 1, 2))
    scalars = fem.functionspace(V.mesh, ("Lagrange", 1))
    direct = Direct(equation, [bc])
    for message, call in {
        "no N1curl space": lambda: physics.maxwell(scalars, 1e9),
        "no Lagrange space": lambda: physics.heat(V, conductivity=1),
        "takes the value 0": lambda: physics.maxwell(V, 1e9, permittivity=piecewise(V.mesh, 0)),
        "the shape": lambda: physics.helmholtz(scalars, 1, speed=ufl.SpatialCoordinate(V.mesh)),
        "a pair": lambda: physics.heat(scalars, conductivity=1, convection={1: 5}),
        "needs a place": lambda: physics.conductor(V),
        "indices of this rank's cells": lambda: physics.conductor(V, cells=[10**6]),
        "one boolean": lambda: physics.conductor(V, marker=lambda x: x[0]),
        "need ports": lambda: physics.s_parameters(direct, physics.maxwell(V, 1e9), [1e9]),
        "rising": lambda: physics.s_parameters(direct, equation, [1e10, 9e9]),
        "cutoff": lambda: physics.s_parameters(direct, equation, [CUTOFF]),
    }.items():
        with pytest.raises(lmor.LmorError, match=message):
            call()
