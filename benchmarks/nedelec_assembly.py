"""Instructions for one Nédélec element matrix, by quadrature degree and compiler options.

FFCx's kernels are compiled as DOLFINx compiles them, and each is called once under callgrind, so
the counts do not depend on the machine's load. They stand beside the table in the appendix "High
Performance Nédélec Assembly" of Buhr 2019. Needs valgrind and an x86-64 processor with AVX2.

    ./run python benchmarks/nedelec_assembly.py [--complex] [--time]
"""

import argparse
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
import time
import timeit
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import ffcx.codegeneration
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl
from dolfinx import fem, mesh

# For dune-pdelab, and for the thesis' closed forms.
THESIS = {
    ("triangle", 1, "mass"): (4336, 139),
    ("triangle", 1, "curl-curl"): (1704, 41),
    ("tetrahedron", 1, "mass"): (11003, 770),
    ("tetrahedron", 1, "curl-curl"): (11260, 454),
}
ELEMENTS = [("triangle", 1), ("tetrahedron", 1), ("tetrahedron", 2), ("hexahedron", 1)]
# Reordering sums lets the compiler take constant factors out of the quadrature loop. -Ofast does so
# too, but also assumes that there is no NaN.
REORDER = "-O3 -fassociative-math -fno-signed-zeros -fno-trapping-math -fcx-limited-range"
# The first is DOLFINx's. x86-64-v3 stands for -march=native, whose AVX-512 valgrind cannot run.
OPTIONS = {
    "-O2": "-O2",
    "-O3": "-O3",
    "reorder": REORDER,
    "reorder, AVX2": f"{REORDER} -march=x86-64-v3",
}
EXACT = 1e-12

DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <valgrind/callgrind.h>
#include "kernels.h"

static void measure(ufcx_form* form, const double* corners, size_t entries)
{{
    {scalar}* matrix = calloc(entries, sizeof *matrix);
    ufcx_tabulate_tensor_{dtype}* kernel = form->form_integrals[0]->tabulate_tensor_{dtype};
    CALLGRIND_ZERO_STATS;
    kernel(matrix, NULL, NULL, corners, NULL, NULL, NULL);
    CALLGRIND_DUMP_STATS;
    fwrite(matrix, sizeof *matrix, entries, stdout);
    free(matrix);
}}

int main(void)
{{
{calls}
}}
"""


def create_form(domain, degree, operator, quadrature=None):
    """The mass or curl-curl form; with `quadrature` None, at the degree that UFL estimates."""
    element = basix.ufl.element("N1curl", domain.ufl_cell().cellname, degree)
    space = fem.functionspace if isinstance(domain, mesh.Mesh) else ufl.FunctionSpace
    V = space(domain, element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    integrand = ufl.inner(u, v) if operator == "mass" else ufl.inner(ufl.curl(u), ufl.curl(v))
    return integrand * (ufl.dx if quadrature is None else ufl.dx(degree=quadrature))


def cell_form(cell, degree, operator, quadrature=None):
    """That form on no mesh in particular."""
    dimension = basix.geometry(basix.CellType[cell]).shape[1]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    return create_form(domain, degree, operator, quadrature)


def sheared_corners(cell):
    """(corners, 3) an affine image of the reference cell with no right angle."""
    reference = basix.geometry(basix.CellType[cell])
    n = reference.shape[1]
    corners = reference @ (np.eye(n) + 0.3 * np.random.default_rng(0).random((n, n)))
    return np.pad(corners, ((0, 0), (0, 3 - n)))


def measure(forms, options, dtype=np.float64):
    """For each string of compiler options and each form: the instructions, and the matrix."""
    name = np.dtype(dtype).name
    (header, source), _ = ffcx.compiler.compile_ufl_objects(
        forms,
        ffcx.options.get_options({"scalar_type": name}),
        object_names={id(form): f"a{k}" for k, form in enumerate(forms)},
        namespace="timed",
    )
    sizes = [form.arguments()[0].ufl_element().dim ** 2 for form in forms]
    calls = []
    for k, (form, size) in enumerate(zip(forms, sizes, strict=True)):
        corners = sheared_corners(form.ufl_domain().ufl_cell().cellname).ravel().tolist()
        calls.append(f"measure(form_timed_a{k}, (double[]){{{str(corners)[1:-1]}}}, {size});")
    scalar = "double" if name == "float64" else "double _Complex"
    compiler = shlex.split(" ".join(sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")))
    compiler += ["-std=c17", "-g0", "-w", f"-I{ffcx.codegeneration.get_include_path()}"]
    compiler += ["-fno-ipa-icf"]  # or the second of two equal kernels is a jump to the first
    results = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "kernels.h").write_text(header)
        (folder / "kernels.c").write_text(source)
        driver = DRIVER.format(scalar=scalar, dtype=name, calls="\n".join(calls))
        (folder / "driver.c").write_text(driver)
        for flags in options:
            # Binding at the start keeps the dynamic linker out of the counts.
            build = [*compiler, *flags.split(), "kernels.c", "driver.c", "-lm", "-Wl,-z,now"]
            subprocess.run(build, cwd=folder, check=True)
            count = ["valgrind", "-q", "--tool=callgrind", "--callgrind-out-file=count"]
            count += ["--toggle-collect=tabulate_tensor_*", "./a.out"]
            output = subprocess.run(count, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
            matrices = np.split(np.frombuffer(output, dtype), np.cumsum(sizes)[:-1])
            dumps = [(folder / f"count.{k + 1}").read_text() for k in range(len(forms))]
            counts = [int(re.search(r"^totals: (\d+)", dump, re.M)[1]) for dump in dumps]
            results.append(list(zip(counts, matrices, strict=True)))
    return results


def deviation(matrix, reference):
    return np.abs(matrix - reference).max() / np.abs(reference).max()


def tune(case, dtype=np.float64):
    """Count at UFL's quadrature degree, and with all options at the cheapest that is exact."""
    degrees = range(2 * case[1] + 1)
    forms = [cell_form(*case, quadrature) for quadrature in (None, *degrees)]
    (default, reference), *tried = measure(forms, ["-O2"], dtype)[0]
    exact = [q for q in degrees if deviation(tried[q][1], reference) < EXACT]
    best = min(exact, key=lambda q: tried[q][0])
    results = [rows[0] for rows in measure([forms[1 + best]], OPTIONS.values(), dtype)]
    return {
        "UFL's degree, -O2": default,
        "exact degree": best,
        **{name: count for name, (count, _) in zip(OPTIONS, results, strict=True)},
        "deviation": f"{max(deviation(matrix, reference) for _, matrix in results):.0e}",
    }


def assembly_times(case, quadrature, dtype):
    """Microseconds a cell for DOLFINx to fill a matrix whose sparsity pattern it has."""
    cell, degree, operator = case
    kind = mesh.CellType[cell]
    if cell == "triangle":
        domain = mesh.create_unit_square(MPI.COMM_SELF, 100, 100, kind)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 12, kind)
    cells = domain.topology.index_map(domain.topology.dim).size_local

    def microseconds(quadrature, flags):
        options = {"cffi_extra_compile_args": [*flags.split(), "-g0"]}
        form = create_form(domain, degree, operator, quadrature)
        form = fem.form(form, dtype=dtype, jit_options=options)
        matrix = fem.create_matrix(form)
        times = timeit.repeat(
            lambda: fem.assemble_matrix(matrix, form), timer=time.process_time, number=1, repeat=7
        )
        return f"{1e6 * min(times) / cells:.2f}"

    return {
        "UFL's degree, -O2": microseconds(None, "-O2"),
        **{name: microseconds(quadrature, flags) for name, flags in OPTIONS.items()},
    }


def print_table(title, rows):
    print(f"\n{title}\n\n| matrix | {' | '.join(next(iter(rows.values())))} |")
    print("|---" * (1 + len(next(iter(rows.values())))) + "|")
    for (cell, degree, operator), row in rows.items():
        print(f"| {cell} {degree}, {operator} | {' | '.join(map(str, row.values()))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--complex", action="store_true", help="kernels for complex matrices")
    parser.add_argument("--time", action="store_true", help="also time the assembly of a mesh")
    arguments = parser.parse_args()
    if shutil.which("valgrind") is None:
        parser.error("valgrind is not on PATH; on Debian, run `apt-get install valgrind`")
    dtype = np.complex128 if arguments.complex else np.float64
    cases = [(*element, operator) for element in ELEMENTS for operator in ("mass", "curl-curl")]
    rows = {}
    for case in cases:
        dune, thesis = THESIS.get(case, ("", ""))
        rows[case] = {"dune-pdelab": dune, "thesis": thesis, **tune(case, dtype)}
    print_table("Instructions for one element matrix", rows)
    if arguments.time:
        times = {case: assembly_times(case, rows[case]["exact degree"], dtype) for case in cases}
        print_table("Microseconds a cell in assemble_matrix", times)


if __name__ == "__main__":
    main()
