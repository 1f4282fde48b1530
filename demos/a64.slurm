#!/bin/bash
# S-parameters of the whole Olimex A64 on 1,000 cores. This has never run on a cluster:
# docs/performance.md has the projection from which its time and memory come.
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

srun python -m lmor_fenicsx pcb sweep "$board" --ports "${@:2}" --band 1e8 1e9 \
    --stackup 0.035 0.127 0.035 0.5 0.035 0.127 0.035 0.5 0.035 0.127 0.035 \
    --pitch 0.094 --thickest 0.056 --air 0.35 --subdomains 40 28 --output a64
