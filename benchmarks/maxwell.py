"""The thesis' 2D Maxwell example: the edit, and then a sweep over 100 frequencies.

The peers run on the complex build. MUMPS is timed on a sample of the frequencies.
"""

import numpy as np
from affine import Affine, thetas
from harness import gigabytes, in_a_process, require, summary, timed
from maxwell_model import SWEEP, Maxwell

import lmor_fenicsx as lmor

SAMPLE = [0, 25, 50, 76, 99]
TOLERANCES = 1e-2, 1e-3, 1e-4


def create_localized(model, subdomains):
    """On the default method, where `model.problem` would take the thesis'."""
    return lmor.LocalizedProblem(**model.equation, bcs=model.bcs, subdomains=(subdomains,) * 2)


def create_direct(model, geometry):
    equation = model.equation
    return Affine(equation.a, equation.L, equation.product, model.conductors(geometry))


def maxwell(n=400, subdomains=10):
    """Edit and sweep at a million unknowns, beside MUMPS and a global reduced basis."""
    steps, fields, memory = in_a_process(localized_sweeps, n, subdomains)
    rows, peer_memory = in_a_process(plain_sweeps, n, fields, complex_build=True)
    print(f"{fields.shape[1]:,} unknowns; {memory:.2f} GB, MUMPS {peer_memory:.2f} GB")
    for name, step in zip(("first", "edit"), steps, strict=True):
        print(f"{name}: {step['seconds']:.1f} s, {step['size']:,} reduced; {step['work']}")
    for name, (seconds, error) in rows.items():
        ratio = f"{seconds:.1f} s, ratio {seconds / steps[1]['seconds']:.1f}, " if seconds else ""
        print(f"{name}: {ratio}true error {error:.1e}")
    require(rows["localized"][1] <= 1e-3, "the tolerance holds")


def localized_sweeps(n, subdomains):
    create_localized(Maxwell(20), 2).solve(SWEEP[0])  # compiles
    model, steps = Maxwell(n), []
    problem = create_localized(model, subdomains)
    for geometry in (1, 2):
        problem.bcs = model.conductors(geometry)
        solutions, seconds = timed(problem.sweep, SWEEP, tol=1e-3)
        steps.append(summary(solutions[-1], seconds))
    return steps, np.array([solutions[k].function.x.array for k in SAMPLE]), gigabytes()


def plain_sweeps(n, fields):
    direct = create_direct(Maxwell(n), 2)
    afresh = timed(direct.solve, SWEEP[1])[1] * len(SWEEP)
    exact, seconds = timed(lambda: [direct.solve(SWEEP[k])[0] for k in SAMPLE])
    memory = gigabytes()
    (rows, coefficients), rebuilt = timed(global_reduced_basis, direct, 1e-3)
    answers = {
        "localized": (None, fields[:, direct.free]),
        "MUMPS, analysis reused": (seconds * len(SWEEP) / len(SAMPLE), exact),
        "MUMPS afresh": (afresh, exact),
        f"global basis of {len(rows)}": (rebuilt, coefficients[SAMPLE] @ rows),
    }
    return {k: (s, max(map(direct.error, exact, x))) for k, (s, x) in answers.items()}, memory


def global_reduced_basis(direct, tol):
    """A greedy search that goes by the change of the reduced solutions, which costs nothing."""
    rows = np.zeros((0, len(direct.free)), complex)
    projected, before, chosen = np.zeros((len(direct.terms), 0, 0)), np.zeros((len(SWEEP), 0)), [99]
    while True:
        (new,) = direct.solve(SWEEP[chosen[-1]])
        for _ in range(2):
            new -= (rows @ (direct.product @ new).conj()).conj() @ rows
        new /= np.sqrt(abs(np.vdot(new, direct.product @ new)))
        rows = np.vstack([rows, new])
        projected = np.pad(projected, ((0, 0), (0, 1), (0, 1))).astype(complex)
        projected[:, -1] = projected[:, :, -1] = [rows @ (term @ new) for term in direct.terms]
        loads = rows @ direct.loads
        matrices = np.tensordot([thetas(direct.a, point) for point in SWEEP], projected, 1)
        rhs = np.array([loads @ thetas(direct.L, point) for point in SWEEP])
        now = np.linalg.solve(matrices, rhs[:, :, None])[:, :, 0]
        change = np.linalg.norm(now - np.pad(before, ((0, 0), (0, 1))), axis=1)
        change /= np.linalg.norm(now, axis=1)
        change[chosen], before = 0, now
        if change.max() <= tol:
            return rows, now
        chosen.append(int(change.argmax()))


def maxwell_accuracy(n=100, subdomains=10):
    """The estimate beside the true error, at all 100 frequencies and three tolerances."""
    ours = in_a_process(estimates, n, subdomains)
    print("geometry   tol   size  largest true error  estimate / true: least, median, most")
    for (geometry, tol), true in in_a_process(true_errors, n, ours, complex_build=True).items():
        _, estimate, size = ours[geometry, tol]
        spread = np.percentile(np.divide(estimate, true), [0, 50, 100])
        print(f"{geometry:8}{tol:7.0e}{size:6}{max(true):20.1e}  {spread.round(1)}")
        require(max(true) <= tol and spread[0] >= 0.5, "the tolerance holds")


def estimates(n, subdomains):
    model, results = Maxwell(n), {}
    for tol in TOLERANCES:
        problem = create_localized(model, subdomains)
        for geometry in (1, 2):
            problem.bcs = model.conductors(geometry)
            found = problem.sweep(SWEEP, tol=tol)
            fields = np.array([each.function.x.array for each in found])
            results[geometry, tol] = fields, [s.error for s in found], max(s.size for s in found)
    return results


def true_errors(n, ours):
    model, errors = Maxwell(n), {}
    for geometry in (1, 2):
        direct = create_direct(model, geometry)
        exact = [direct.solve(point)[0] for point in SWEEP]
        for tol in TOLERANCES:
            fields = ours[geometry, tol][0][:, direct.free]
            errors[geometry, tol] = list(map(direct.error, exact, fields))
    return errors
