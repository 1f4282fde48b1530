"""What the studies of the 2D Maxwell example share: sizes, local spaces and true errors."""

from functools import cached_property
from itertools import product

import numpy as np
from maxwell_model import SWEEP, Maxwell
from scipy.sparse.linalg import splu

from lmor_fenicsx.toolbox import decompositions
from lmor_fenicsx.toolbox.assembled import Assembled
from lmor_fenicsx.toolbox.joint_training import from_joint_training


def squares(vectors, matrix):
    return np.einsum("ij,ij->j", vectors.conj(), matrix @ vectors).real


class Study:
    """One geometry, at the size that the command line asks for.

    Attributes:
        points: The frequencies, as parameters.
        system: The global matrices.
    """

    def __init__(self, arguments, geometry):
        n, self.side, step = (
            (100, 10, 1) if arguments.full else (20, 4, 33) if arguments.small else (40, 10, 3)
        )
        self.points, self._training = SWEEP[::step], SWEEP[:: max(step, 11)]
        self.megahertz = np.array([round(point["frequency"] / 1e6) for point in self.points])
        self.system = Assembled(Maxwell(n, geometry).problem((self.side, self.side)))
        self.product = self.system.product()

    @cached_property
    def solutions(self):
        """(unknowns, points) the finite element solutions."""
        return np.column_stack([self.system.solve(point) for point in self.points])

    @cached_property
    def decomposition(self):
        """Extended at the lowest frequency, where a gradient's extension is nearly a gradient.

        With any other extension, the Galerkin projection is unstable at low frequencies.
        """
        return decompositions.wirebasket(self.system, self.points[0])

    def patches(self, layers=1):
        """For each space, the subdomains up to so many layers from it. One layer is the thesis'."""

        def span(positions):
            reach = layers if len(set(positions)) == 1 else layers - 1
            return range(max(min(positions) - reach, 0), min(max(positions) + reach + 1, self.side))

        return {
            name: [self.side * i + j for i, j in product(*map(span, np.divmod(name, self.side)))]
            for name in self.decomposition.surroundings
        }

    def train(self, patches, **options):
        """Local bases from ten frequencies; in a small run, from its four."""
        options = {"tol": 1e-7, "real": True, "patches": patches, **options}
        return from_joint_training(self.system, self.decomposition, self._training, **options)


class Ladder:
    """Galerkin solutions on the first 1, 2, ... local functions, ranked across all local spaces.

    Attributes:
        size: The number of functions.
        functions: (unknowns, size), the most important first.
    """

    def __init__(self, study, bases):
        system = study.system
        order = np.argsort(-np.concatenate(list(bases.importance.values())), kind="stable")
        self.size, self.functions = bases.size, bases.functions.tocsc()[:, order]
        *self._terms, self._product = (
            bases.project(term[:-1, :-1])[order][:, order].tocsc() for term in system.terms
        )
        self._weights = [system.weights(point) for point in study.points]
        test, exact = self.functions.conj().T, study.solutions
        self._loads = test @ system.loads[:-1]  # the Dirichlet values are zero
        # An error splits orthogonally at the best approximation by all the functions. That spares
        # vectors of the full size, and no digits cancel.
        self._best = self._solve(self._product, test @ (study.product @ exact))
        self._rest = squares(exact - self.functions @ self._best, study.product)
        self._norms = squares(exact, study.product)

    def errors(self, size, which=None):
        """The true relative error at each frequency, or at those with these indices."""
        which = np.arange(len(self._weights)) if which is None else which
        terms = [term[:size, :size] for term in self._terms]
        differences = self._best[:, which]
        for difference, k in zip(differences.T, which, strict=True):
            weights, load_weights = self._weights[k]
            matrix = sum(weight * term for weight, term in zip(weights, terms, strict=False))
            difference[:size] -= self._solve(matrix, self._loads[:size] @ load_weights)
        squared = self._rest[which] + squares(differences, self._product)
        return np.sqrt(squared / self._norms[which])

    def sizes(self, step):
        """The multiples of `step` below the size, and the size."""
        return [*range(step, self.size, step), self.size]

    def needed(self, tol):
        """The least multiple of 20 with no error above `tol`, or None. Larger ones may have one."""
        suspects = [0]
        for size in self.sizes(20):
            if self.errors(size, suspects).max() <= tol:
                errors = self.errors(size)
                if errors.max() <= tol:
                    return size
                suspects.append(errors.argmax())
        return None

    @staticmethod
    def _solve(matrix, rhs):
        options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        return splu(matrix.astype(complex), "MMD_AT_PLUS_A", **options).solve(rhs)
