"""A reduced model in pyMOR's terms. It is imported on demand, since pyMOR is optional."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import ConstantOperator, LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional

from lmor_fenicsx.parameters import Theta, evaluate

if TYPE_CHECKING:
    from lmor_fenicsx.problems.reduced_model import Declared, ReducedModel


def stationary_model(model: "ReducedModel[Any]", declared: "Declared") -> Any:
    """A `StationaryModel` whose operator and right-hand side have one part for each term."""
    names = list(declared.parameters.ranges)
    of_a = [_coefficient(theta, names, "`a`") for theta in declared.thetas]
    of_L = [_coefficient(theta, names, "`L`") for theta in declared.load_thetas]
    operator = LincombOperator([_operator(matrix) for matrix in model.matrices], of_a)
    columns = [_column(each) for each in (*model.loads.T, *-model.lifted.T)]
    outputs = None
    if model.output_names:
        outputs = NumpyMatrixOperator(model.outputs)
        if model.offsets.any():
            outputs += ConstantOperator(_column(model.offsets).as_range_array(), operator.source)
    products = {} if model.product is None else {"product": _operator(model.product)}
    return StationaryModel(operator, LincombOperator(columns, of_L + of_a), outputs, products)


def _operator(matrix: Any) -> Any:
    return NumpyMatrixOperator(scipy.sparse.csc_matrix(matrix))


def _column(vector: Any) -> Any:
    return NumpyMatrixOperator(np.array(vector)[:, None])


def _coefficient(theta: Theta | None, names: Sequence[str], form: str) -> Any:
    if theta is None or not names:
        return evaluate([theta], {}, form)[0]
    return GenericParameterFunctional(
        lambda mu: evaluate([theta], {name: float(mu[name][0]) for name in names}, form)[0],
        dict.fromkeys(names, 1),
    )
