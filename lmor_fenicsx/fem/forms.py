"""Reading the user's forms: their terms, their space, and whether they can be localized."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Complex
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.probes import Probe
from lmor_fenicsx.parameters import Theta, as_number

type Sum = list[tuple[complex, ufl.Form]]
"""Forms with fixed factors, which are assembled into one matrix or vector."""


@dataclass(frozen=True)
class Forms:
    """A problem's forms on one function space.

    The terms with a fixed factor are merged into one, whose theta is None. In `a`, those with
    another sign or phase stay apart, since the norms for waves are made of them.

    Attributes:
        space: The function space of all arguments.
        matrices: The terms of `a`, then the product (empty if there is none).
        thetas: The factor of each term of `a`.
        loads: The terms of `L`.
        load_thetas: Their factors.
        outputs: By name.
        dtype: The scalar type in which the forms are assembled.
    """

    space: fem.FunctionSpace
    matrices: list[Sum]
    thetas: list[Theta | None]
    loads: list[Sum]
    load_thetas: list[Theta | None]
    outputs: dict[str, Sum]
    dtype: np.dtype[Any]


def read_forms(a: Any, L: Any, product: Any = None, outputs: Any = None) -> Forms:
    """Check and sort the forms. Nothing is compiled."""
    thetas, matrices = _terms(a, "a", 2)
    if not matrices:
        raise LmorError("`a` has no integral; pass a bilinear UFL form or (theta, form) terms.")
    load_thetas, loads = _terms(L, "L", 1)
    norm: Sum = [] if product is None else [(1.0, _checked(product, "product", 2))]
    outputs = {} if outputs is None else outputs
    if not isinstance(outputs, Mapping):
        raise LmorError("`outputs` must be a dict of linear forms, such as {'mean': v * dx}.")
    named: dict[str, Sum] = {
        name: [(1.0, _checked(form, f"outputs[{name!r}]", 1))] for name, form in outputs.items()
    }
    forms = [form for terms in (*matrices, norm, *loads, *named.values()) for _, form in terms]
    space = forms[0].arguments()[0].ufl_function_space()
    _check_space(space, forms)
    return Forms(space, [*matrices, norm], thetas, loads, load_thetas, named, _dtype(forms))


def read_bcs(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """The conditions as a new list; each must be on the space or on a part of it."""
    bcs = [] if bcs is None else [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise LmorError(
            "`bcs` must be a list of conditions made by dolfinx.fem.dirichletbc. Periodic and "
            "other multi-point constraints are not supported."
        )
    for k, bc in enumerate(bcs):
        if not space._cpp_object.contains(bc._cpp_object.function_space):
            raise LmorError(
                f"bcs[{k}] is on another function space than `a`. Make the condition, and the "
                "Function with its values, on the space of the trial function."
            )
    return list(bcs)


def _terms(given: Any, name: str, rank: int) -> tuple[list[Theta | None], list[Sum]]:
    if given is None or (isinstance(given, Complex) and given == 0):
        return [], []
    if not isinstance(given, list | tuple):
        given = [given]
    elif len(given) == 2 and (isinstance(given[0], Complex) or not _is_term(given[0])):
        given = [given]  # a single (theta, form)
    fixed: dict[complex, Sum] = {}
    varying: list[tuple[Theta, Sum]] = []
    for term in given:
        if _is_row_of_blocks(term):
            raise _block_error(name)
        if isinstance(term, list | tuple) and len(term) != 2:
            raise LmorError(f"A term of `{name}` has {len(term)} entries; pass (theta, form).")
        theta, form = term if isinstance(term, list | tuple) else (1.0, term)
        if isinstance(theta, ufl.Form):
            raise LmorError(f"A term of `{name}` starts with a form; pass (theta, form).")
        if _is_zero(form):
            continue
        form = _checked(form, name, rank)
        if isinstance(theta, ufl.core.expr.Expr):
            raise LmorError(
                f"A theta of `{name}` is a UFL expression. Put it into the form, or pass a number "
                "or a function of the parameter dict."
            )
        if callable(theta):
            varying.append((theta, [(1.0, form)]))
        else:
            factor = as_number(theta, f"A theta of `{name}`")
            phase = factor / abs(factor) if rank == 2 and factor else 1.0
            fixed.setdefault(phase, []).append((factor if phase == 1 else abs(factor), form))
    thetas = [None if phase == 1 else _constant(phase) for phase in fixed]
    return thetas + [t for t, _ in varying], [*fixed.values(), *(s for _, s in varying)]


def _constant(value: complex) -> Theta:
    return lambda _: value


def _is_zero(form: Any) -> bool:
    """UFL drops the arguments of a form that it can tell is zero."""
    if isinstance(form, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    return isinstance(form, ufl.ZeroBaseForm)


def _is_row_of_blocks(value: Any) -> bool:
    is_row = isinstance(value, list | tuple) and len(value) > 0
    return is_row and all(isinstance(each, ufl.BaseForm | None) for each in value)


def _block_error(name: str) -> LmorError:
    return LmorError(
        f"`{name}` is a block form, which is not supported. State the blocks as one form on a "
        "space with a basix.ufl.mixed_element."
    )


def _is_term(value: Any) -> bool:
    return isinstance(value, list | tuple | ufl.BaseForm)


def _checked(form: Any, name: str, rank: int) -> ufl.Form:
    kind = "bilinear" if rank == 2 else "linear"
    if not isinstance(form, ufl.Form):
        raise LmorError(
            f"`{name}` holds a {type(form).__name__}; pass a {kind} UFL form, with its measure "
            "and not yet compiled by fem.form."
        )
    arguments = form.arguments()
    if any(argument.part() is not None for argument in arguments):
        raise _block_error(name)
    if [argument.number() for argument in arguments] != list(range(rank)):
        needs = "one trial and one test function" if rank == 2 else "the test function alone"
        raise LmorError(f"`{name}` must be {kind}, in {needs}; it has {len(arguments)} arguments.")
    for integral in form.integrals():
        measure, tag = integral.integral_type(), integral.subdomain_id()
        if measure not in ("cell", "exterior_facet", "interior_facet", "vertex"):
            raise LmorError(
                f"`{name}` has an integral of type {measure!r}, which is not supported; "
                "use dx, ds, dP, or dS on tagged facets."
            )
        if measure == "interior_facet" and tag == "everywhere":
            raise LmorError(
                f"`{name}` integrates over all interior facets, as DG methods do, which is not "
                "supported. Use a conforming space, and dS on tagged facets only."
            )
        if tag != "everywhere" and tags_of(form, measure) is None:
            raise LmorError(
                f"`{name}` integrates over the tag {tag}, but its measure has no tags; "
                "pass subdomain_data to ufl.Measure."
            )
    return form


def tags_of(form: ufl.Form, measure: str) -> Any:
    """The subdomain data of a form's integrals of one type, or None."""
    found = [i.subdomain_data() for i in form.integrals_by_type(measure)]
    found = [data for data in found if data is not None]
    if any(data is not found[0] for data in found):
        raise LmorError(
            f"A form uses two sets of tags for its {measure} integrals; split it into two terms."
        )
    return found[0] if found else None


def _check_space(space: Any, forms: list[ufl.Form]) -> None:
    if not isinstance(space, fem.FunctionSpace) or len(space.component()):
        raise LmorError("The forms' arguments must come from one whole dolfinx.fem.functionspace.")
    if space.mesh.geometry.x.dtype != np.float64:
        raise LmorError("The mesh is in single precision; create it with dtype=numpy.float64.")
    domain = space.mesh.ufl_domain()
    for form in forms:
        for argument in form.arguments():
            if argument.ufl_function_space() != space:
                raise LmorError(
                    "The forms' test and trial functions come from different spaces; take them "
                    "all from one."
                )
        for value in (*form.coefficients(), *form.constants()):
            if not isinstance(value, fem.Function | fem.Constant):
                raise LmorError("A form holds a bare UFL symbol; use fem.Function or fem.Constant.")
        meshes = [c.function_space.mesh.ufl_domain() for c in form.coefficients()]
        if any(other != domain for other in (*meshes, *form.ufl_domains())):
            raise LmorError(
                "A form has a Function or a measure on another mesh, which is not supported; "
                "interpolate it onto the mesh of the trial function."
            )


def _dtype(forms: list[ufl.Form]) -> np.dtype[Any]:
    values = [c for form in forms for c in (*form.coefficients(), *form.constants())]
    types = {np.dtype(c.dtype) for c in values if not isinstance(c, Probe)}  # a probe suits either
    if len(types) > 1 or not types <= {np.dtype(float), np.dtype(complex)}:
        raise LmorError(
            f"The forms' Functions and Constants have the types {sorted(map(str, types))}; "
            "make them all float64 or all complex128."
        )
    return types.pop() if types else np.dtype(default_scalar_type)
