"""Heat on real boards: an edit beside multigrid, --watch, the pitch, and a large board."""

import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
from comparison import REFERENCE_ERROR, available
from harness import ROOT, TOL, describe, gigabytes, in_a_process, require, timed
from peers import PEERS, BoomerAmg, GivenSystem
from scipy.spatial import KDTree

from lmor_fenicsx.boards import BoardHeat, Conditions
from lmor_fenicsx.boards.heat_system import whole_system
from lmor_fenicsx.pcb import BoardReader, read_board
from lmor_fenicsx.pcb.kicad.board import polygons
from lmor_fenicsx.pcb.sheets.elements import CORNERS

MODELLING = "geometry", "meshes"
"""The phases that draw and assemble the model."""


def conditions_of(power):
    """From watts by reference, as in U1=1,U2=0.5."""
    return Conditions({each.split("=")[0]: float(each.split("=")[1]) for each in power.split(",")})


def compile_loops():
    board = read_board(ROOT / "meshes" / "demo_board.kicad_pcb")
    BoardHeat(board, Conditions({"U1": 1}), pitch=0.5, comm=MPI.COMM_SELF).temperatures()


def board_heat(before: Path, after: Path, power="U1=1", pitch=0.13, runs=3, peers="BoomerAMG"):
    """Two revisions of a board. Each run is a fresh process, so that nothing recalls the edit."""
    ratios = []
    for _ in range(runs):
        seconds, bound, system = in_a_process(localized_edit, before, after, power, pitch)
        whole, solving, reassembly = seconds
        theirs, error = in_a_process(plain_edit, peers, *system)
        print(f"Bound {bound:.2e}, true error {error:.2e};", end=" ")
        print("; ".join(f"{name} {each:.2f} s" for name, each in theirs.items()), flush=True)
        require(error <= bound + REFERENCE_ERROR, "the bound holds")
        ratios.append([[(each + reassembly) / whole, each / solving] for each in theirs.values()])
    for name, (with_assembly, without) in zip(theirs, np.median(ratios, axis=0), strict=True):
        print(f"Against {name}: {with_assembly:.1f} times as fast; {without:.1f} with no assembly")


def localized_edit(before, after, power, pitch):
    """Seconds of an edit, of its solve alone and of all assembly; its bound; the peers' inputs."""
    compile_loops()
    with tempfile.TemporaryDirectory() as folder:
        reader = BoardReader(path := Path(folder, before.name))
        boards = [shutil.copyfile(each, path) and reader.read() for each in (before, after)]
    problem, results = BoardHeat(boards[0], conditions_of(power), pitch=pitch), []

    def solve(board):
        problem.board = board
        return problem.temperatures(TOL)

    for name, board in zip(("first", "edit"), boards, strict=True):
        result, seconds = timed(solve, board)
        print(f"{name}: {seconds:.3f} s, {result.unknowns:,} unknowns; {describe(result.work)}")
        require(result.certified and result.error <= TOL, "the tolerance is certified")
        results.append(result)
    print(f"Peak memory: {gigabytes():.2f} GB", flush=True)
    system, summing = timed(whole_system, problem._solver.source)
    reassembly = results[0].work.seconds["meshes"] + summing
    print(f"Assembling the whole model takes {reassembly:.2f} s", flush=True)
    fields = system.joined(carried_over(*results)), system.joined(result.field.rises)
    modelling = sum(result.work.seconds[phase] for phase in MODELLING)
    return (
        (seconds, seconds - modelling, reassembly),
        result.error,
        (system.matrix, system.load, *fields),
    )


def carried_over(old, new):
    """The old rises on the new unknowns: in an edited tile, those of the nearest piece."""

    def places(layout):
        planes = np.arange(len(layout.starts) - 1).repeat(np.diff(layout.starts))
        return np.column_stack([layout.cells + layout.centroids @ CORNERS, 1e3 * planes])

    rises = dict(old.field.rises)
    for label in new.work.where["meshes"]:
        before, after = (each.field.models[label].layout for each in (old, new))
        distances, nearest = KDTree(places(before)).query(places(after))
        order, values = np.argsort(-distances), np.empty(len(new.field.rises[label]))
        values[after.corners[order]] = rises[label][before.corners[nearest[order]]]
        rises[label] = values
    return rises


def plain_edit(peers, matrix, load, start, ours):
    """Each peer's seconds for the assembled system, and our true error."""
    system, seconds, exact = GivenSystem(matrix, load, start), {}, None
    for name in available(peers):
        seconds[name], exact = PEERS[name](system).solve(exact)
        if name == "BoomerAMG":  # again, since the first one has paid for fresh memory
            for label, levels in (name, 0), ("BoomerAMG with aggressive coarsening", 1):
                runs = [BoomerAmg(system, levels).solve(exact)[0] for _ in range(2)]
                seconds[label] = min(runs)
    return seconds, system.true_error(exact)(ours)


def board_watch(before: Path, after: Path, power="U1=1", pitch=0.13, runs=3):
    """`lmor pcb heat --watch`: from a save to the table, and from the start to the first table."""
    compile_loops()
    times = np.array([watched(before, after, power, pitch) for _ in range(runs)])
    for first, again in times:
        print(f"The first table after {first:.1f} s, and the next {again:.2f} s after the save")
    print(f"The median ratio is {np.median(times[:, 0] / times[:, 1]):.1f}")


def watched(before, after, power, pitch):
    def until(start):
        require(any(line.startswith(start) for line in job.stdout), f"it prints {start}")
        return time.perf_counter()

    with tempfile.TemporaryDirectory() as folder:
        path, part = shutil.copyfile(before, Path(folder, before.name)), power.split("=")[0] + ":"
        command = [sys.executable, "-m", "lmor_fenicsx", "pcb", "heat", path, "--output", folder]
        command += ["--power", *power.split(","), "--pitch", str(pitch), "--watch"]
        start = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as job:
            try:
                first = until(part) - start
                saved = until("Watching")
                shutil.copyfile(after, path)
                return first, until(part) - saved
            finally:
                job.send_signal(signal.SIGKILL)


def board_details(positions=24):
    """The tests' small boards, moved and turned, against DOLFINx on a mesh that resolves them."""
    sys.path.append(str(ROOT / "tests"))
    from heat_boards import CASES, reference, resistance

    rng = np.random.default_rng(0)
    angles = [0, 0, 0, 0, 45, 45, *rng.uniform(0, 90, positions)][:positions]
    shifts = [(0, 0), (0.1, 0.1), *rng.uniform(0, 0.4, (positions, 2))]
    for case, (drawing, *_) in CASES.items():
        exact, boards = reference(case, 0.005), list(map(drawing.board, angles, shifts))
        print(f"{case}: {exact:.4g} K/W", end="")
        for pitch in 0.4, 0.2, 0.1:
            errors = [100 * (resistance(case, board, pitch) / exact - 1) for board in boards]
            print(f"; at {pitch} mm {min(errors):+.1f} to {max(errors):+.1f} %", end="")
        print(flush=True)


def board_pitch(board: Path, power="U1=1", pitch=0.2, ranks=1):
    """What `--check` finds: how halving the pitch changes the parts' rises."""
    in_a_process(checked, board, power, pitch, ranks=ranks)


def checked(board, power, pitch):
    problem = BoardHeat(read_board(board), conditions_of(power), pitch=pitch)
    result = report("first", problem)
    check, seconds = timed(problem.check)
    changes = [
        f"{name} {100 * check.changes[name]:+.2f} %" for name in (*result.named, check.worst)
    ]
    say(
        f"At {check.pitch:g} mm, in {seconds:.0f} s, with a peak of {peak():.1f} GB:", *changes[:-1]
    )
    say(f"The most of {len(check.changes)} parts: {changes[-1]}")
    require(check.passed, "the pitch passes the check")


def whole_board(board: Path, power="U1=1", pitch=0.3, ranks=2, edits=3):
    """A large board is solved, and solved again after cuts into the copper under a powered part."""
    in_a_process(solved_and_edited, board, power, pitch, edits, ranks=ranks)


def solved_and_edited(path, power, pitch, edits):
    problem = BoardHeat(read_board(path), conditions_of(power), pitch=pitch)
    say(problem.budget)
    named = report("first", problem).named
    for k in range(edits):
        board, part = problem.board, named[k % len(named)]
        layer, cut = board.copper_layers[1], shapely.Point(board.footprint(part).position).buffer(2)
        copper = {
            net: polygons(shape - cut) if shape.intersects(cut) else shape
            for net, shape in board.net_copper[layer].items()
        }
        problem.board = replace(board, net_copper={**board.net_copper, layer: copper})
        report(f"{layer} cut under {part}", problem)


def report(name, problem):
    result, seconds = timed(problem.temperatures, TOL)
    require(result.certified and result.error <= TOL, "the tolerance is certified")
    rises = ", ".join(f"{part} {result.parts[part].rise:.3f} K" for part in result.named)
    say(f"{name}: {seconds:.1f} s, {result.unknowns:,} unknowns, peak {peak():.1f} GB; {rises}")
    say(f"    {describe(result.work)}")
    return result


def peak():
    """The sum of the ranks' peaks of memory."""
    return MPI.COMM_WORLD.allreduce(gigabytes())


def say(*words):
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)
