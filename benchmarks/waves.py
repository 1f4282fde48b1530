"""Sweeps of Maxwell's equations after an edit, beside MUMPS and a global reduced basis.

The peers run on the complex build. They are charged neither for assembling nor for MUMPS' analysis.
MUMPS is timed on a sample of the frequencies, where it also gives the true errors.
"""

from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from affine import Affine, thetas
from harness import gigabytes, in_a_process, require, summary, timed
from wave_cases import coplanar_case, guide_case, thesis_case

SAMPLE = [0, 25, 50, 76, 99]
TOLERANCES = 1e-2, 1e-3, 1e-4


def coplanar(folder: Path, degree=2):
    """Palace's coplanar lines. The folder has meshes/palace_cpw_lumped_0.msh and palace/*.csv."""
    compare(partial(coplanar_case, folder.resolve(), degree), peer_designs=(0, 1))


def guide(size=2.5, slabs=48, loss_tangent=0.0):
    """A long waveguide with two irises, over its whole band."""
    compare(partial(guide_case, size, slabs, loss_tangent=loss_tangent or None))


def maxwell(n=400, subdomains=10):
    """The thesis' 2D example at a million unknowns."""
    compare(partial(thesis_case, n, subdomains))


def compare(create, peer_designs=(1,)):
    """The first sweep is of design 0, and the edits lead to the others."""
    in_a_process(compile_forms, create)
    steps, fields, memory = in_a_process(localized_sweeps, create, peer_designs)
    print(f"{fields[1].shape[-1]:,} unknowns; peak {memory:.1f} GB")
    for number, step in enumerate(steps):
        print(f"design {number}: {step['seconds']:.1f} s, {step['size']} vectors; {step['work']}")
    ours = {0: steps[0]["seconds"], 1: median(step["seconds"] for step in steps[1:])}
    for design in peer_designs:
        rows, tol = in_a_process(plain_sweeps, create, design, fields[design], complex_build=True)
        error = rows.pop("localized")[1]
        what = "Median edit" if design else "First sweep"
        print(f"{what}: {ours[design]:.1f} s, true error {error:.1e}")
        for name, (seconds, their_error) in rows.items():
            ratio = seconds / ours[design]
            print(f"  {name}: {seconds:.1f} s, ratio {ratio:.1f}, true error {their_error:.1e}")
        require(error <= tol, "the tolerance holds")


def sweep(problem, case, tol):
    """For each frequency, the solutions for all ports."""
    found = problem.sweep([p for f in case.frequencies for p in case.points(f)], tol=tol)
    ports = len(found) // len(case.frequencies)
    return [found[k : k + ports] for k in range(0, len(found), ports)]


def fields_of(rows):
    return np.array([[each.function.x.array for each in row] for row in rows])


def compile_forms(create):
    """In a process of its own, so that the first sweep finds nothing but the compiled code."""
    case = create()
    problem = case.problem()
    problem.bcs = case.designs[0]
    problem.solve(case.points(case.frequencies[-1])[0])


def localized_sweeps(create, peer_designs):
    case, steps, fields = create(), [], {}
    problem = case.problem()
    for design, problem.bcs in enumerate(case.designs):
        rows, seconds = timed(sweep, problem, case, case.tol)
        steps.append(summary(rows[-1][0], seconds))
        if design in peer_designs:
            fields[design] = fields_of(rows[k] for k in SAMPLE)
    return steps, fields, gigabytes()


def create_direct(case, design):
    equation = case.equation
    return Affine(equation.a, equation.L, equation.product, case.designs[design])


def true_errors(direct, exact, fields):
    """For arrays (frequencies, ports, free unknowns)."""
    rows = (each.reshape(-1, len(direct.free)) for each in (exact, fields))
    return np.array(list(map(direct.error, *rows)))


def plain_sweeps(create, design, fields):
    case = create()
    direct, points = create_direct(case, design), list(map(case.points, case.frequencies))
    return beside_peers(direct, points, fields[..., direct.free], case.tol)[0], case.tol


def beside_peers(direct, points, fields, tol):
    """By method its seconds and its true error, and the exact solutions at the sample."""
    direct.solve(*points[1])  # the analysis
    exact, seconds = zip(*((direct.solve(*points[k]), direct.seconds) for k in SAMPLE), strict=True)
    rows, coefficients, rebuilt = global_reduced_basis(direct, points, tol)
    answers = {
        "localized": (None, fields),
        f"MUMPS at each frequency, {gigabytes():.1f} GB": (median(seconds) * len(points), exact),
        f"global basis of {len(rows)}": (rebuilt, coefficients[SAMPLE] @ rows),
    }
    errors = partial(true_errors, direct, np.array(exact))
    return {name: (s, errors(np.array(x)).max()) for name, (s, x) in answers.items()}, exact


def global_reduced_basis(direct, points, tol):
    """A greedy search that goes by the change of the reduced solutions, which costs nothing.

    Returns the basis, the coefficients (frequencies, ports, basis) and the seconds.
    """
    ports, chosen, seconds = len(points[0]), [len(points) - 1], 0.0
    rows = np.empty((ports * len(points), len(direct.free)), complex)
    weights = np.array([thetas(direct.a, row[0]) for row in points])
    loads = np.array([[thetas(direct.L, point) for point in row] for row in points])
    projected = np.zeros((len(direct.terms), len(rows), len(rows)), complex)
    on_loads = np.zeros((len(rows), loads.shape[2]), complex)

    def extend(new, start):
        end = start + ports
        for _ in range(2):
            new -= (rows[:start] @ (direct.product @ new.T).conj()).conj().T @ rows[:start]
            squares, turn = np.linalg.eigh(new.conj() @ (direct.product @ new.T))
            new = (turn / np.sqrt(np.abs(squares))).T @ new
        rows[start:end], on_loads[start:end] = new, new @ direct.loads
        images = rows[:end] @ np.hstack([term @ new.T for term in direct.terms])
        projected[:, :end, start:end] = images.reshape(end, -1, ports).swapaxes(0, 1)
        projected[:, start:end, :end] = projected[:, :end, start:end].swapaxes(1, 2)
        matrices = np.tensordot(weights, projected[:, :end, :end], 1)
        return np.linalg.solve(matrices, on_loads[:end] @ loads.swapaxes(1, 2)).swapaxes(1, 2)

    before = np.zeros((len(points), ports, 0))
    while True:
        now, more = timed(extend, np.array(direct.solve(*points[chosen[-1]])), before.shape[2])
        seconds += direct.seconds + more
        change = np.linalg.norm(now - np.pad(before, [(0, 0), (0, 0), (0, ports)]), axis=2)
        change = (change / np.linalg.norm(now, axis=2)).max(axis=1)
        change[chosen], before = 0, now
        if change.max() <= tol:
            return rows[: now.shape[2]], now, seconds
        chosen.append(int(change.argmax()))


def maxwell_accuracy(n=100, size=6.0, slabs=8):
    """The estimate beside the true error at all frequencies, on triangles and on tetrahedra."""
    models = {"2D example": partial(thesis_case, n), "guide": partial(guide_case, size, slabs)}
    print("model       tol  vectors  largest true error  estimate / true: least, median, most")
    for name, create in models.items():
        for tol, size, estimated, true in in_a_process(accuracy, create, complex_build=True):
            spread = np.percentile(estimated / true, [0, 50, 100])
            print(f"{name:10}{tol:7.0e}{size:7}{true.max():20.1e}  {spread.round(2)}")
            require(true.max() <= tol, "the tolerance holds")


def accuracy(create):
    """For each tolerance, the figures of the first two designs together."""
    case, results = create(), []
    directs = [create_direct(case, design) for design in (0, 1)]
    exact = [np.array([each.solve(*case.points(f)) for f in case.frequencies]) for each in directs]
    for tol in TOLERANCES:
        problem, sizes, estimated, true = case.problem(), [], [], []
        for problem.bcs, direct, solved in zip(case.designs, directs, exact, strict=False):
            rows = sweep(problem, case, tol)
            sizes.append(rows[0][0].size)
            estimated += [each.error for row in rows for each in row]
            true += list(true_errors(direct, solved, fields_of(rows)[..., direct.free]))
        results.append((tol, max(sizes), np.array(estimated), np.array(true)))
    return results
