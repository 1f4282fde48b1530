"""Running a part of a benchmark in a process of its own, and printing what it found."""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "demos" / "thesis"), str(ROOT / "meshes"), str(ROOT / "tests")]

TOL = 1e-3
CPU_CLOCK = "LMOR_BENCHMARK_CPU_CLOCK"


def in_a_process(function, *arguments, ranks=1, complex_build=False):
    """What the function returns on the first rank. Each process has its own peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps((function, arguments)))
        command = ["python" if complex_build else sys.executable, "-m", "mpi4py", __file__, path]
        if ranks > 1:
            command = ["mpirun", "-n", str(ranks), *command]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "benchmarks"]))
        }
        if complex_build:
            command, environment["LMOR_SCALAR"] = [ROOT / "run", *command], "complex"
        if subprocess.call(command, env=environment):
            sys.exit(f"{function.__name__} failed.")
        return pickle.loads(path.read_bytes())


def gigabytes():
    """This process' peak memory so far."""
    # Unlike getrusage, this does not start from the parent's peak.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def clock():
    """Seconds on the wall, or of this process if `run.py --cpu` asked for those."""
    return time.process_time() if CPU_CLOCK in os.environ else time.perf_counter()


def timed(function, *arguments, **options):
    """The result, and the seconds."""
    start = clock()
    return function(*arguments, **options), clock() - start


def describe(work):
    """The counts of a call, and its phases with the longest first."""
    phases = sorted(work.seconds.items(), key=lambda phase: -phase[1])
    return f"{work}: " + ", ".join(f"{name} {s:.3g}" for name, s in phases if s >= 5e-4)


def summary(solution, seconds):
    """What is reported of a localized solve."""
    return {
        "seconds": seconds,
        "bound": solution.error,
        "certified": solution.certified,
        "size": solution.size,
        "steps": solution.steps,
        "phases": dict(solution.work.seconds),
        "work": describe(solution.work),
    }


def solve_to_field(problem):
    """The summary of a solve with the building of its field, and that field."""
    MPI.COMM_WORLD.barrier()
    solution, seconds = timed(problem.solve, tol=TOL)
    field, more = timed(lambda: solution.function)
    step = summary(solution, seconds + more)
    step["phases"]["the field"] = more
    step["work"] += f"; the field {more:.3g}"
    return step, field


def require(holds, claim):
    """End the benchmark if an answer is wrong."""
    if not holds:
        sys.exit(f"Failed: {claim}.")


if __name__ == "__main__":
    call = Path(sys.argv[1])
    function, arguments = pickle.loads(call.read_bytes())
    with threadpool_limits(1):
        result = function(*arguments)
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        call.write_bytes(pickle.dumps(result))
