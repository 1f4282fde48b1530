"""A form without arguments, differentiated by a Function or a Constant into a linear form."""

from collections import defaultdict
from functools import cache
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

_NOT_VALUES = (classes.MultiIndex, classes.Condition, classes.Label)


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """The form with the degrees that FFCx would choose, so that its derivatives keep them."""
    groups: dict[tuple[str, Any, str], list[ufl.Integral]] = defaultdict(list)
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            key = integral.integral_type(), tag, repr(sorted(integral.metadata().items()))
            groups[key].append(integral.reconstruct(subdomain_id=tag))
    fixed = []
    for integrals in groups.values():
        metadata = dict(integrals[0].metadata())
        if metadata.get("quadrature_degree", -1) < 0 and "quadrature_points" not in metadata:
            integrands = (expand_derivatives(each.integrand()) for each in integrals)
            degree = max(map(estimate_total_polynomial_degree, integrands))
            scaling = compute_integrand_scaling_factor(integrals[0])[1]
            metadata["quadrature_degree"] = _highest(degree) + _highest(scaling)
        fixed += [each.reconstruct(metadata=metadata) for each in integrals]
    return ufl.Form(fixed)


def differentiated(form: ufl.Form, by: fem.Function | fem.Constant, test: ufl.Argument) -> ufl.Form:
    """The derivative along the real axis, with `test` conjugated. It may have no integrals.

    For a Constant, `test` has its shape, and the derivative is the sum over its basis.
    """
    integrals = []
    for integral in form.integrals():
        if isinstance(by, fem.Function):
            derivative = expand_derivatives(ufl.derivative(integral.integrand(), by, test))
            integrand = ufl.conj(_linear(derivative, conjugate=True))
        else:
            variable = ufl.variable(by)
            derivative = ufl.diff(ufl.replace(integral.integrand(), {by: variable}), variable)
            side = test("+") if integral.integral_type() == "interior_facet" else test
            integrand = ufl.inner(expand_derivatives(derivative), side)
        if not isinstance(integrand, classes.Zero):
            integrals.append(integral.reconstruct(integrand))
    return ufl.Form(integrals)


def _highest(degree: int | tuple[int, ...]) -> int:
    return max(degree) if isinstance(degree, tuple) else degree


def _linear(expression: Any, conjugate: bool) -> Any:
    """An expression or its conjugate, with the argument, which is real, under no conjugation."""

    @cache
    def has_argument(node: Any) -> bool:
        return isinstance(node, ufl.Argument) or any(map(has_argument, node.ufl_operands))

    @cache
    def visit(node: Any, conjugate: bool) -> Any:
        if isinstance(node, (*_NOT_VALUES, ufl.Argument)):
            return node
        if not has_argument(node):
            return ufl.conj(node) if conjugate else node
        first = node.ufl_operands[0]
        if isinstance(node, classes.Conj):
            return visit(first, not conjugate)
        if isinstance(node, classes.Real):
            return 0.5 * (visit(first, False) + visit(first, True))
        if isinstance(node, classes.Imag):
            return -0.5j * (visit(first, False) - visit(first, True))
        return node._ufl_expr_reconstruct_(*(visit(o, conjugate) for o in node.ufl_operands))

    return visit(expression, conjugate)
