"""Voxel models of boards: heat, signals and the command."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
import shapely
import shapely.affinity
import skrf
from dolfinx import fem

import lmor_fenicsx as lmor
from heat_boards import with_copper
from lmor_fenicsx.__main__ import main
from lmor_fenicsx.boards.signals import SignalProblem
from lmor_fenicsx.boards.thermal import HeatProblem
from lmor_fenicsx.pcb import Layer, Stackup, read_board
from lmor_fenicsx.pcb.kicad.board import Hole, polygons
from lmor_fenicsx.pcb.voxel.voxels import VoxelModel
from lmor_fenicsx.toolbox.patches import Neighbourhood

ROOT = Path(__file__).resolve().parents[1]
DEMO = ROOT / "meshes" / "demo_board.kicad_pcb"
LINE = {"pitch": 0.5, "thickest": 0.8, "air": 0.8, "region": (101, 102.75, 119, 105.25)}


@pytest.fixture(scope="module")
def board():
    return read_board(DEMO)


def direct(problem, solution):
    """A plain solve on the merged mesh: the true error, and the outputs."""
    data, function = solution.function.merged()
    forms, point = problem.forms(data), solution.parameters

    def assemble(terms):
        total = 0
        for theta, form in terms if isinstance(terms, list) else [(1, terms)]:
            compiled = fem.form(form)
            if compiled.rank == 2:
                tensor = fem.assemble_matrix(compiled).to_scipy().copy()
            else:
                tensor = fem.assemble_vector(compiled).array.copy()
            total = total + (theta(point) if callable(theta) else theta) * tensor
        return total

    matrix, exact = assemble(forms["a"]), assemble(forms["L"])
    fixed = [k for bc in forms.get("bcs", []) for k in bc.dof_indices()[0]]
    free = np.setdiff1d(np.arange(len(exact)), fixed)
    exact[free], exact[fixed] = scipy.sparse.linalg.spsolve(matrix[free][:, free], exact[free]), 0
    norm, error = assemble(forms.get("product", forms["a"])), exact - function.x.array
    true = abs(np.vdot(error, norm @ error) / np.vdot(exact, norm @ exact)) ** 0.5
    return true, {name: assemble(form) @ exact for name, form in forms["outputs"].items()}


def test_the_staircase_has_the_coppers_volume(board):
    model = VoxelModel(board, 0.1, (3, 2))
    meshes = [model.mesh(label) for label in model.keys(range(6))]
    voxels = sum(len(mesh.cell_groups["copper"]) for mesh in meshes)
    area = sum(board.copper(layer).area for layer in board.copper_layers)
    assert voxels * 0.1**2 == pytest.approx(area, rel=0.02)
    model.check()


def with_line(board, top, bottom):
    return with_copper(board, "F.Cu", "SIG", lambda _: shapely.box(105, top, 115, bottom))


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_a_track_with_its_edges_on_centres_keeps_its_width(board, rows):
    track = with_line(board, 103.1, 103.1 + 0.2 * rows)
    mesh = VoxelModel(track, 0.2, (1, 1), nets=["SIG"]).mesh(0)
    assert len(mesh.cell_groups["copper"]) == 50 * rows


@pytest.mark.parametrize("old_top", [102.8, 103.0, 103.23])
def test_an_edge_that_moves_onto_centres_is_no_jitter(board, old_top, tmp_path):
    old, new = with_line(board, old_top, 105), with_line(board, 103.255, 105)
    fresh = VoxelModel(new, 0.5, (1, 1)).keys([0])
    model = VoxelModel(old, 0.5, (1, 1), store=lmor.Store(tmp_path))
    assert model.keys([0]) != fresh
    assert VoxelModel(new, 0.5, (1, 1), store=lmor.Store(tmp_path)).keys([0]) == fresh
    model.board = new
    assert model.keys([0]) == fresh


def test_shorts_and_breaks_are_named(board):
    near = with_copper(board, "F.Cu", "GND", lambda s: s | shapely.box(108, 104.78, 110, 106))
    with pytest.warns(lmor.LmorWarning, match="shorts the nets GND and SIG"):
        VoxelModel(near, 0.25, (1, 1)).check()
    cuts = shapely.box(109, 102, 111, 104.01) | shapely.box(109, 104.06, 111, 106)
    with pytest.warns(lmor.LmorWarning, match="breaks the nets SIG"):
        VoxelModel(with_copper(board, "F.Cu", "SIG", lambda s: s - cuts), 0.25, (1, 1)).check()


def test_heat_against_a_plain_solve_and_after_an_edit(board, tmp_path):
    settings = {"pitch": 0.5, "subdomains": (4, 3), "store": tmp_path}
    problem = HeatProblem(board, {"U1": 0.2, "J1": 0.0}, **settings)
    first = problem.solve()
    true, outputs = direct(problem, first)
    assert first.certified and true <= first.error <= 1e-3
    assert first.outputs == pytest.approx(outputs, rel=1e-3)

    # The track's edges lie on voxels' centres, so that the jitter does change the samples.
    jittered = with_copper(board, "F.Cu", "SIG", lambda s: s.buffer(0.004))
    assert VoxelModel(jittered, 0.5, (1, 1)).keys([0]) != VoxelModel(board, 0.5, (1, 1)).keys([0])
    edited = with_copper(jittered, "B.Cu", "GND", lambda s: s - shapely.box(111, 109, 113, 111))
    problem.board = edited
    second = problem.solve()
    assert second.work.where["assemblies"] == second.work.where["factorizations"] == (10,)
    assert direct(problem, second)[0] <= second.error <= 1e-3
    assert HeatProblem(edited, {"U1": 0.2, "J1": 0.0}, **settings).solve().work.assemblies == 0


def test_a_perfect_conductor_is_as_warm_as_its_surface_demands(board):
    solution = HeatProblem(board, {"U1": 0.2}, laminate=1e4, convection=25, pitch=1).solve()
    surface = 2 * (20 * 12 + (20 + 12) * 0.87) * 1e-6
    assert solution.outputs["U1"] == pytest.approx(0.2 / (25 * surface), rel=1e-2)


def test_signals_against_a_plain_solve(board):
    problem = SignalProblem(board, ["J1.1", "J2.1"], (1e9, 3e9), subdomains=(5, 1), **LINE)
    result = problem.s_parameters([1e9, 2.2e9], tol=1e-3)
    solution = result.solutions[1][0]
    true, outputs = direct(problem, solution)
    assert true <= 1e-3 and true / 2 <= solution.error
    assert result.s[1, :, 0] == pytest.approx([outputs["port 1"] - 1, outputs["port 2"]], abs=1e-3)
    assert np.allclose(result.s, result.s.transpose(0, 2, 1), atol=1e-10)
    assert np.linalg.svd(result.s)[1].min() > 0.9 and np.linalg.svd(result.s)[1].max() < 1


def with_inner_layer(board, copper):
    laminates = [Layer(f"laminate {k}", 0.4, 4.4, 0.02) for k in (1, 2)]
    top, _, bottom = board.stackup.layers
    stackup = Stackup([top, laminates[0], Layer("In1.Cu", 0.035), laminates[1], bottom])
    return replace(board, stackup=stackup, net_copper={**board.net_copper, "In1.Cu": copper})


def test_a_port_keeps_clear_of_the_planes_that_it_passes(board):
    """At a low frequency an open end reflects all, unless a plane shorts a part of the port."""

    def cut_away(half_width):
        plane = board.outline - shapely.box(100, 104 - half_width, 106, 104 + half_width)
        at = 104.75, 105.5
        via = Hole(at, 0.3, shapely.Point(at).buffer(0.15), ("In1.Cu", "B.Cu"), "GND", True)
        return replace(with_inner_layer(board, {"GND": polygons(plane)}), vias=(via,))

    settings = {**LINE, "thickest": 0.4, "region": (101, 102.75, 105, 105.75)}
    problem = SignalProblem(cut_away(2), ["J1.1"], (2e7, 2e7), **settings)
    for problem.board in (cut_away(2), cut_away(0.75)):
        assert problem.s_parameters([2e7]).s == pytest.approx(1, abs=0.02)
    before = problem.board
    with pytest.raises(lmor.LmorError, match="J1.1 has no clear way to GND on B.Cu"):
        problem.board = cut_away(0.25)
    assert problem.board is before
    result = problem.s_parameters([2e7])
    assert result.s == pytest.approx(1, abs=0.02) and result.solutions[0][0].work.assemblies == 0


def test_a_port_reaches_past_a_plane_that_is_cut_away(board):
    layered = with_inner_layer(board, {})
    settings = {**LINE, "thickest": 0.4, "region": (101, 102.75, 105, 105.25)}
    one, other = (
        SignalProblem(each, ["J1.1"], (1e9, 1e9), **settings).s_parameters([1e9]).s
        for each in (board, layered)
    )
    assert one == pytest.approx(other, abs=1e-6)


def test_a_neighbourhoods_transfer_operator(board):
    """It takes a plain solution's values on the outer cuts to those in the middle."""
    problem = HeatProblem(board, {"J1": 1.0}, pitch=1, subdomains=(5, 4))
    patch = Neighbourhood(problem.model, problem.forms, 8)
    assert sorted(patch.blocks) == [2, 3, 4, 7, 8, 9, 12, 13, 14]
    solution = problem.solve(tol=1e-7)
    outer = {
        entity: block.points[place]
        for block in patch.blocks.values()
        for entity, place in block.outline.slices.items()
        if not patch.blocks.keys() >= set(entity)
    }
    points = np.vstack([outer[entity] for entity in sorted(outer, key=lambda e: (-len(e), e))])
    with patch.transfer_operator() as T:
        found = T.apply(solution.function.eval(points))[:, 0]
    function = next(piece for label, _, piece in solution.function.pieces() if label == 8)
    x, y, _ = function.function_space.tabulate_dof_coordinates().T
    inside = (abs(x - 114) < 1.9) & (abs(y - 104.5) < 1.4)
    assert np.sort(found) == pytest.approx(np.sort(function.x.array[inside]), rel=1e-6)
    with pytest.raises(lmor.LmorError, match="pass 0 to 19"):
        Neighbourhood(problem.model, problem.forms, 20)


def test_the_a64_study_on_a_coarse_grid(mpirun, shared_data, tmp_path):
    file = shared_data / "boards" / "olimex_A64_Rev_A.kicad_pcb"
    script = ROOT / "demos" / "thesis" / "olimex.py"
    mpirun(
        1,
        script,
        file,
        "decay",
        "--small",
        "--size",
        20,
        "--output",
        tmp_path,
        env={"PYTHONPATH": f"{ROOT}:{script.parent}"},
    )
    table = np.genfromtxt(tmp_path / "olimex_decay.csv", delimiter=",", names=True)
    assert len(table) == 21 and (table["sigma"] < table["estimate"]).all()
    assert table["sigma"][-1] < 0.1 * table["sigma"][0]


def test_a_microstrips_impedance_and_delay(board):
    """The difference of two lengths leaves out what the ports add."""

    def inductance_and_capacitance(length):
        start = board.footprints["J1"]
        pad = replace(start.pads[0], shape=shapely.affinity.translate(start.pads[0].shape, length))
        line = with_copper(
            board, "F.Cu", "SIG", lambda _: (pad.shape | start.pads[0].shape).envelope
        )
        line = replace(line, footprints={"J1": start, "J2": replace(start, pads=(pad,))})
        region = 100.5, 101, 103.5 + length, 107
        problem = SignalProblem(
            line, ["J1.1", "J2.1"], (3e8, 3e8), pitch=0.25, region=region, nets=["SIG", "GND"]
        )
        (_, b), (c, _) = skrf.network.s2a(problem.s_parameters([3e8]).s)[0]
        return np.array([b.imag, c.imag]) / (2 * np.pi * 3e8)

    inductance, capacitance = (inductance_and_capacitance(7) - inductance_and_capacitance(4)) / 3e-3
    # Hammerstad's formulas for a strip of no thickness, 1.5 mm wide on 0.8 mm of permittivity 4.4.
    u = 1.5 / 0.8
    effective = 2.7 + 1.7 / np.sqrt(1 + 12 / u)
    impedance = 376.73 / np.sqrt(effective) / (u + 1.393 + 0.667 * np.log(u + 1.444))
    assert np.sqrt(inductance / capacitance) == pytest.approx(impedance, rel=0.1)
    assert np.sqrt(inductance * capacitance) == pytest.approx(
        np.sqrt(effective) / 299792458, rel=0.1
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("heat --power U9=1", "no footprint 'U9'"),
        ("heat --power U1=1 --pitch 0.002", "does not fit into"),
        ("heat --power U1=1 --pitch -1", "must be positive"),
        ("heat --power U1=1 --region 0 0 5 5", "within 100, 100, 120, 112"),
        ("heat --power U1=1 --region 100 100 105 105", "No voxel lies under U1"),
        ("heat --power U1=1 --net GDN", "no net 'GDN'"),
        ("info --stackup 0.035 0.8", "one for each of F.Cu, dielectric 1, B.Cu"),
        ("heat --power U1=1 --stackup 0.035 0.8:0.5 0.035", "permittivity of the layer"),
        ("sweep --ports J1.1 --band 1e9 2e9 --points 1000000000", "too many frequencies"),
        ("sweep --ports J1.1 --band 1e9 2e9 --thickest 1e-12", "too many levels"),
        ("sweep --ports J1.7 --band 1e9 2e9", "no pad '7'"),
        ("sweep --ports J1.2 --band 1e9 2e9", "no other net's copper"),
        ("sweep --ports J1.1 --band 2e9 1e9", "the lower first"),
    ],
)
def test_the_command_names_mistakes(arguments, message, capsys, tmp_path):
    command, *rest = arguments.split()
    assert main(["pcb", command, str(DEMO), *rest, "--output", str(tmp_path)]) == 1
    assert message in capsys.readouterr().err


def test_the_command_takes_a_stack_up(capsys):
    assert main(["pcb", "info", str(DEMO), "--stackup", "0.018", "0.5:3.66:0.004", "0.07"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Stack-up (user): F.Cu 0.018 mm" in text
    assert "0.500 mm permittivity 3.66, loss tangent 0.004 B.Cu 0.070 mm" in text


def test_a_name_that_the_terminal_cannot_show_is_escaped(monkeypatch, tmp_path):
    path = tmp_path / "board.kicad_pcb"
    path.write_text(DEMO.read_text("utf-8").replace('"SIG"', '"50Ω"'), "utf-8")
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)
    assert main(["pcb", "info", str(path)]) == 0
    assert rb"50\u03a9" in terminal.buffer.getvalue()


@pytest.mark.long
def test_the_commands_under_mpirun(mpirun, tmp_path):
    script = tmp_path / "lmor.py"
    script.write_text("from lmor_fenicsx.__main__ import main\nraise SystemExit(main())")

    def run(command, options=""):
        return mpirun(2, script, "pcb", command, DEMO, *options.split(), cwd=tmp_path)

    assert run("info").count("Footprints: J1 J2 TP1 U1") == 1
    heat = "--power U1=0.2 --pitch 0.6 --subdomains 2 1"
    assert "(certified). Work(assemblies=2," in run("heat", heat)
    assert "Work(assemblies=0, trainings=0" in run("heat", heat)
    region = "--region 101 102.75 106 105.25 --pitch 0.5 --air 0.3 --subdomains 2 1"
    run("sweep", f"--ports J1.1 --band 1e9 2e9 --points 3 {region}")
    stub = skrf.Network(tmp_path / "output" / "demo_board.s1p")
    assert list(stub.f) == [1e9, 1.5e9, 2e9] and np.allclose(abs(stub.s), 1, atol=0.03)
    assert {"demo_board.png", "demo_board.vtu"} < {p.name for p in (tmp_path / "output").iterdir()}


def test_an_edit_of_the_outline_keeps_the_power(board):
    x, y = board.footprint("U1").position
    notched = replace(board, outline=board.outline - shapely.box(x, y, x + 1, 120))
    problem = HeatProblem(board, {"U1": 0.2}, pitch=0.5, subdomains=(2, 2))
    problem.board = notched
    fresh = HeatProblem(notched, {"U1": 0.2}, pitch=0.5, subdomains=(2, 2))
    assert problem.solve().outputs == pytest.approx(fresh.solve().outputs, rel=1e-4)
    with pytest.raises(lmor.LmorError, match="No voxel lies under U1"):
        problem.board = replace(
            board, outline=board.outline - board.footprint("U1").extent.buffer(1)
        )
    assert problem.board is notched


@pytest.mark.parametrize(
    ("band", "nets", "cause"),
    [((1e9, 3e9), "SIG", "ends on the net GND"), ((1, 3), None, "frequencies in hertz")],
)
def test_signals_that_would_be_wrong_are_refused(board, band, nets, cause):
    with pytest.raises(lmor.LmorError, match=cause):
        SignalProblem(board, ["J1.1"], band, nets=nets, **LINE)
