"""Setting the library's solves of an edited model beside the peers'."""

import itertools
import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from harness import TOL, gigabytes, in_a_process, require, timed
from peers import PEERS, System

REFERENCE_ERROR = 1e-9


@dataclass(frozen=True)
class Comparison:
    """By peer, the seconds of each solve and the peak memory; and the library's true errors."""

    seconds: dict[str, np.ndarray]
    gigabytes: dict[str, float]
    errors: list[float]


def available(peers):
    """The peers to run for a list with commas. The first gives the exact solutions."""
    names = set(peers.split(","))
    require(names <= set(PEERS), f"the peers are among {', '.join(PEERS)}")
    if "BoomerAMG" in names and not PETSc.Sys.hasExternalPackage("hypre"):
        print("This PETSc has no hypre: MUMPS and GAMG stand in for BoomerAMG.", flush=True)
        names = names - {"BoomerAMG"} | {"MUMPS", "GAMG"}
    if "BoomerAMG" not in names:
        names.add("MUMPS")
    return [name for name in PEERS if name in names]


def run_peers(peers, create, arguments, fields):
    """Run each peer in a process of its own, and judge the library's field of each solve.

    `create(*arguments)` is the model, with `a`, `L`, `bcs`, and `edits()` that yields after each.
    """
    first, *others = available(peers)
    seconds, memory = {}, {}
    seconds[first], memory[first], exact, errors = in_a_process(
        follow, first, create, arguments, [], fields
    )
    for name in others:
        seconds[name], memory[name], *_ = in_a_process(follow, name, create, arguments, exact, [])
    return Comparison(seconds, memory, errors)


def follow(name, create, arguments, known, fields):
    """One peer's seconds with assembly, its memory, the exact solutions and the fields' errors."""
    model = create(*arguments)
    system = System(model)
    peer, seconds, exact, errors = PEERS[name](system), [], [], []
    for k, _ in enumerate(itertools.chain([None], model.edits())):
        assembly = timed(system.assemble)[1]
        took, system.start = peer.solve(known[k] if known else None)
        if k == 0:
            memory = gigabytes()
        seconds.append(assembly + took)
        exact.append(system.start)
        if fields:
            errors.append(system.true_error(system.start)(fields[k]))
    return np.array(seconds), memory, exact, errors


def check(step, error=0.0):
    """End the benchmark unless a solve is certified, within the tolerance and within its bound."""
    require(step["certified"] and step["bound"] <= TOL, "the tolerance is certified")
    require(error <= step["bound"] + REFERENCE_ERROR, "the bound holds")


def report_edits(steps, memory, theirs):
    """Print each solve, and the medians over the edits. With no peers, `theirs` is None."""
    for k, step in enumerate(steps):
        line = f"{f'edit {k}' if k else 'first'}: {step['seconds']:.3f} s"
        accuracy = f"{step['size']:,} reduced, {step['steps']} steps, bound {step['bound']:.2e}"
        if theirs:
            line += "".join(f"; {name} {each[k]:.2f} s" for name, each in theirs.seconds.items())
            accuracy += f", true {theirs.errors[k]:.2e}"
        print(line, accuracy, step["work"], sep="\n    ", flush=True)
        check(step, theirs.errors[k] if theirs else 0.0)
    print(f"Median edit: {medians(steps[1:])}")
    print(f"Peak memory: {memory:.2f} GB")
    if theirs:
        report_ratios(steps, theirs)


def medians(steps):
    """The median time, size and phases of some solves."""
    names = {name for step in steps for name in step["phases"]}
    phases = {name: np.median([step["phases"].get(name, 0) for step in steps]) for name in names}
    longest = sorted((name for name in names if phases[name] >= 5e-4), key=lambda n: -phases[n])
    seconds, size = (np.median([step[key] for step in steps]) for key in ("seconds", "size"))
    listed = ", ".join(f"{name} {phases[name]:.3g}" for name in longest)
    return f"{seconds:.3f} s, {size:,.0f} reduced; {listed}"


def report_ratios(steps, theirs):
    ours = np.array([step["seconds"] for step in steps])
    fastest = np.min(list(theirs.seconds.values()), axis=0)
    for name, seconds in (theirs.seconds | {"the fastest peer": fastest}).items():
        saved = np.median(seconds[1:] - ours[1:])
        paid = max(math.ceil((ours[0] - seconds[0]) / saved), 0) if 0 < saved < np.inf else "no"
        peak = f"; its peak is {theirs.gigabytes[name]:.2f} GB" if name in theirs.gigabytes else ""
        print(
            f"Against {name}: edits {np.median(seconds[1:] / ours[1:]):.2f} times as fast;",
            f"the first solve costs {ours[0] / seconds[0]:.2f} of its first,",
            f"and {paid} edits pay for it{peak}",
        )
    sharpness = np.divide([step["bound"] for step in steps], theirs.errors)
    print(f"Bound / true error: median {np.median(sharpness):.2f}, at most {sharpness.max():.2f}")
