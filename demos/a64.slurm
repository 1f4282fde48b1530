#!/bin/bash
# S-parameters of the whole Olimex A64 as a staircase, on 1,000 cores. This has never run on a
# cluster: docs/performance.md has the projection from which its time and memory come.
#
#     sbatch demos/a64.slurm BOARD.kicad_pcb PAD PAD...
#
# Activate a DOLFINx that is built against the cluster's MPI first. The folder a64 must be on a
# file system that all nodes share. A job that runs out of time resumes when it is submitted again.

#SBATCH --job-name=a64
#SBATCH --ntasks=1000
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=32G
#SBATCH --time=08:00:00

set -euo pipefail
board=${1:?name the KiCad file, and then the pads of the ports}

srun python -m mpi4py -c '
import sys

import numpy as np

from lmor_fenicsx.boards import SignalProblem
from lmor_fenicsx.pcb import Layer, Stackup, read_board

path, *ports = sys.argv[1:]
layers = [Layer("F.Cu", 0.035)]
for name, height in zip(["In1", "In2", "In3", "In4", "B"], [0.127, 0.5, 0.127, 0.5, 0.127]):
    layers += [Layer(f"above {name}", height), Layer(f"{name}.Cu", 0.035)]
board = read_board(path, stackup=Stackup(layers))
voxels = {"pitch": 0.094, "thickest": 0.056, "air": 0.35, "subdomains": (40, 28)}
problem = SignalProblem(board, ports, (1e8, 1e9), **voxels, store="a64/store")
problem.s_parameters(np.linspace(1e8, 1e9, 51)).write_touchstone(f"a64/a64.s{len(ports)}p")
' "$board" "${@:2}"
