"""Edits with coupled enrichment and clean-ups, for two parameters in turn; prints JSON."""

import json

from mpi4py import MPI

from test_enrichment import alternating

rows = alternating()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(rows))
