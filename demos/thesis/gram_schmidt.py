"""The Gram-Schmidt variants on nearly dependent vectors t_i = Σ_{j ≤ i} φ_j / 2^j."""

import numpy as np
import scipy.linalg
from common import arguments, write_csv
from matplotlib.figure import Figure

from lmor_fenicsx.toolbox.orthonormalization import extend_basis, gram_schmidt

VARIANTS = {
    "classical": {"variant": "classical"},
    "modified": {"variant": "modified"},
    "2 passes": {"variant": "reiterated", "passes": 2},
    "3 passes": {"variant": "reiterated", "passes": 3},
    "adaptive": {"variant": "adaptive"},
}
COUNT = 70  # beyond 53, the vectors agree in all their digits

args = arguments(__doc__)
n = 300 if args.small else 10_000
runs = 3 if args.small else 200 if args.full else 30
rng = np.random.default_rng(0)

# By variant, the worst orthogonality and reproduction error of each vector.
worst, passes = {name: np.full((2, COUNT), np.nan) for name in [*VARIANTS, "blocked"]}, []
for _ in range(runs):
    phi = scipy.linalg.qr(rng.standard_normal((n, 2 * COUNT)).view(complex), mode="economic")[0]
    vectors = np.cumsum(phi * 0.5 ** np.arange(1, COUNT + 1), axis=1)
    results = {name: gram_schmidt(vectors, **options) for name, options in VARIANTS.items()}
    passes.append(results["adaptive"].passes)
    bases = {name: (result.basis, result.accepted) for name, result in results.items()}
    bases["blocked"] = extend_basis(None, vectors, drop=0)
    for name, (psi, kept) in bases.items():
        orthogonality = np.abs(np.triu(psi.conj().T @ psi, 1)).max(axis=0)
        errors = orthogonality, np.linalg.norm(psi - phi[:, kept], axis=0)
        worst[name][:, kept] = np.fmax(worst[name][:, kept], errors)

figure = Figure(figsize=(13, 4), layout="constrained")
plots, index = figure.subplots(1, 3), np.arange(COUNT) + 1
columns = {"i": index, "adaptive passes": np.median(passes, axis=0)}
for row, measure in enumerate(["orthogonality", "reproduction"]):
    for name, errors in worst.items():
        columns[f"{measure}, {name}"] = errors[row]
        plots[row].semilogy(index[1:], errors[row, 1:], label=name)
    plots[row].set(xlabel="i", ylabel=f"{measure} error, worst of {runs}")
plots[1].legend()
plots[2].plot(index, columns["adaptive passes"], ".-")
plots[2].set(xlabel="i", ylabel="median passes of the adaptive variant", ylim=(0, 5))
figure.savefig(args.output / "gram_schmidt.png")
rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
write_csv(args.output / "gram_schmidt.csv", rows)
