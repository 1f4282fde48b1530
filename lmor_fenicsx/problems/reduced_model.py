"""A reduced model as plain arrays, for use outside the library."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Never

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Parameters, ParameterSpace, Theta, evaluate
from lmor_fenicsx.pipeline.split.projection import Numbering, Projection
from lmor_fenicsx.runtime.collective import together

FORMAT = 1
"""The version of the file that `save` writes."""


@dataclass(frozen=True)
class Declared:
    """What a reduced model keeps of the problem's arguments."""

    parameters: ParameterSpace
    thetas: Sequence[Theta | None]
    load_thetas: Sequence[Theta | None]
    output_names: Sequence[str]


class ReducedModel[Field]:
    """The Galerkin projection of a problem. It stays as it is when the problem is edited.

    With `θ, λ = model.thetas(parameters)`, the coefficients `c` solve
    `(Σ θ[q] matrices[q]) c = loads @ λ − lifted @ θ`. The outputs are `outputs @ c + offsets`, and
    the field's values are `basis @ c + lift`.

    Attributes:
        size: The number of reduced unknowns.
        matrices: For each term of `a`, a SciPy CSR array (size, size).
        product: Likewise for the problem's product; None without one.
        loads: (size, terms of `L`).
        lifted: (size, terms of `a`) each term applied to the lift, which has the Dirichlet values.
        outputs: (outputs, size).
        offsets: (outputs,) the outputs of the lift.
        output_names: The names of their rows.
        parameters: The parameter dicts that the model was made for.
        errors: Its relative errors there, as `Solution.error` gives them.
    """

    def __init__(
        self,
        projection: Projection,
        numbering: Numbering,
        declared: Declared,
        parameters: Sequence[Parameters],
        errors: Sequence[float],
    ) -> None:
        self._projection, self._numbering, self._declared = projection, numbering, declared
        self.size = size = projection.size
        *terms, product = projection.matrices
        whole = [scipy.sparse.csr_array((size + 1,) * 2) if m is None else m for m in terms]
        self.matrices = [matrix[:size, :size] for matrix in whole]
        self.product = None if product is None else product[:size, :size]
        self.lifted = np.hstack([matrix[:size, size:].toarray() for matrix in whole])
        self.loads = projection.loads[:size]
        self.outputs, self.offsets = projection.outputs[:, :size], projection.outputs[:, size]
        self.output_names = list(declared.output_names)
        self.parameters, self.errors = list(parameters), np.array(errors)

    def thetas(self, parameters: Mapping[str, float] | None = None) -> tuple[Array, Array]:
        """The factors of the terms of `a`, and of those of `L`.

        The terms with fixed factors are added up and come first; the others keep their order.
        """
        stated = self._declared
        point = stated.parameters.checked(parameters)
        of_a, of_L = (
            evaluate(stated.thetas, point, "`a`"),
            evaluate(stated.load_thetas, point, "`L`"),
        )
        return np.array(of_a), np.array(of_L)

    def solve(self, parameters: Mapping[str, float] | None = None) -> Array:
        """(size,) the coefficients. They come with no bound. It is not collective."""
        of_a, of_L = self.thetas(parameters)
        terms = [theta * matrix for theta, matrix in zip(of_a, self.matrices, strict=True)]
        matrix, load = sum(terms[1:], terms[0]), self.loads @ of_L - self.lifted @ of_a
        if not self.size:
            return np.zeros(0)
        with warnings.catch_warnings(
            action="ignore", category=scipy.sparse.linalg.MatrixRankWarning
        ):
            coefficients = np.atleast_1d(scipy.sparse.linalg.spsolve(matrix.tocsc(), load))
        if not np.isfinite(coefficients).all():
            raise LmorError(f"The reduced matrix is singular at {parameters}; pass other values.")
        return coefficients

    def function(self, coefficients: ArrayLike) -> Field:
        """The field with these coefficients, of the type of `Solution.function`. Collective."""
        with together(self._projection.comm):
            given = np.asarray(coefficients)
            if given.dtype.kind not in "iufc" or given.shape not in ((self.size,), (self.size, 1)):
                raise LmorError(
                    f"The coefficients have the shape {given.shape} and the type {given.dtype}; "
                    f"pass {self.size} numbers."
                )
        field: Field = self._projection.field(np.append(given, 1.0))
        return field

    @property
    def basis(self) -> Any:
        """(unknowns, size) the reduced functions, a SciPy CSR array. The first use is collective.

        Its rows are in DOLFINx's global order. With local meshes they are those of the subdomains'
        spaces, one subdomain after the other.
        """
        return self._reconstruction[0]

    @property
    def lift(self) -> Array:
        """(unknowns,) the field whose coefficients are zero. The first use is collective."""
        return self._reconstruction[1]

    @property
    def points(self) -> Array:
        """(unknowns, 3) where the rows of `basis` lie. The first use is collective."""
        return self._reconstruction[2]

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write one file for `numpy.load`, from the first rank. Collective.

        Args:
            path: The file, such as "model.npz". Its folder is made if need be.
            basis: Whether to include the way back to a field, which is most of the file.
        """
        comm = self._projection.comm
        with together(comm):
            if not isinstance(path, str | os.PathLike) or not Path(path).name:
                raise LmorError(f"`path` is {path!r}; pass a file's name, such as 'model.npz'.")
        arrays = self._field_arrays() if any(comm.allgather(bool(basis))) else {}
        with together(comm):
            if comm.rank == 0:
                _write(Path(path), self._arrays() | arrays)

    def to_pymor(self) -> Any:
        """A `StationaryModel` of pyMOR, whose solutions are the coefficients. Not collective."""
        try:
            from lmor_fenicsx.problems.pymor_model import stationary_model
        except ModuleNotFoundError as error:
            raise LmorError(f"`to_pymor` needs {error.name}; run `pip install pymor`.") from error
        return stationary_model(self, self._declared)

    def __reduce__(self) -> Never:
        """Refuse, and say what to do instead."""
        raise LmorError(
            "A ReducedModel holds the mesh and the thetas, so it cannot be pickled or copied. Use "
            "`model.save(path)`, or pickle its arrays."
        )

    def __repr__(self) -> str:
        """The sizes."""
        return (
            f"<ReducedModel: {self.size} unknowns, {len(self.matrices)} matrices, "
            f"{self.loads.shape[1]} loads, outputs {self.output_names}>"
        )

    @cached_property
    def _reconstruction(self) -> tuple[Any, Array, Array]:
        functions, points = self._projection.basis(self._numbering)
        return functions[:, : self.size], functions[:, self.size :].toarray()[:, 0], points

    def _arrays(self) -> dict[str, Any]:
        names, thetas = (
            list(self._declared.parameters.ranges),
            list(map(self.thetas, self.parameters)),
        )
        parts = [matrix.tocoo() for matrix in self.matrices]
        arrays = {
            "format": FORMAT,
            "terms": np.repeat(np.arange(len(parts), dtype=np.int32), [each.nnz for each in parts]),
            "rows": np.concatenate([each.row for each in parts]),
            "columns": np.concatenate([each.col for each in parts]),
            "entries": np.concatenate([each.data for each in parts]),
            **{name: getattr(self, name) for name in ("loads", "lifted", "outputs", "offsets")},
            "output_names": np.array([str(name) for name in self.output_names], dtype=str),
            "parameter_names": np.array(names, dtype=str),
            "parameters": np.array([[point[n] for n in names] for point in self.parameters]),
            "thetas": np.array([of_a for of_a, _ in thetas]),
            "load_thetas": np.array([of_L for _, of_L in thetas]),
            "errors": self.errors,
        }
        return arrays if self.product is None else arrays | _triplets("product", self.product)

    def _field_arrays(self) -> dict[str, Any]:
        return _triplets("basis", self.basis) | {"lift": self.lift, "points": self.points}


def _triplets(name: str, matrix: Any) -> dict[str, Array]:
    coo = matrix.tocoo()
    return {f"{name}_rows": coo.row, f"{name}_columns": coo.col, f"{name}_entries": coo.data}


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    """An older file of that name stays whole until the new one is."""
    unfinished = path.with_name(f".{os.getpid()}.unfinished")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with unfinished.open("wb") as file:
                np.savez(file, **arrays)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        raise LmorError(
            f"{path} cannot be written ({error.strerror}); pass another path."
        ) from error
