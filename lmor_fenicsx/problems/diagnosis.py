"""Naming the kind of problem behind a refusal that only knows of a matrix."""

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.fem.forms import Forms
from lmor_fenicsx.fem.structure import is_blind_to_constants, parts_without_diagonal

# An error crosses the ranks as its message alone.
_SINGULAR = "The problem is singular"
_NO_ENERGY = "so it has no energy norm"
_NO_PRODUCT = "`product` is not Hermitian and positive"


def has_symptom(error: LmorError) -> bool:
    """Whether `cause_of` may know more about an error."""
    return any(words in str(error) for words in (_SINGULAR, _NO_ENERGY, _NO_PRODUCT))


def cause_of(error: LmorError, forms: Forms, is_held: bool) -> str | None:
    """The cause and its mend, if the forms tell. `is_held` is whether any unknown is fixed."""
    *terms, product = forms.matrices
    a = [each for term in terms for each in term]
    if unmeasured := parts_without_diagonal(product):
        return (
            f"`product` has no term for part {unmeasured[0]} of the mixed space, so it is no norm. "
            "Add one, such as inner(p, q) * dx for a pressure."
        )
    if multipliers := parts_without_diagonal(a):
        saddle = f"`a` is a saddle point problem: part {multipliers[0]} has no diagonal block."
        if not product:
            return (
                f"{saddle} Pass a `product` that is a norm on all parts, such as "
                "(inner(grad(u), grad(v)) + inner(u, v) + inner(p, q)) * dx."
            )
        if _SINGULAR in str(error):
            return (
                f"{saddle} That part must be determined in the whole problem, and also in each "
                "subdomain when its boundary values are given, which a discontinuous pressure is "
                "not in an enclosed one. Use a continuous pressure with its level fixed, or add a "
                "small term such as -1e-6 * inner(p, q) * dx."
            )
    if not is_held and is_blind_to_constants(a):
        return (
            "This is a pure Neumann problem: no Dirichlet condition fixes any unknown, and `a` has "
            "only derivatives of the solution, so any constant can be added to it. Fix a value "
            "with a Dirichlet condition, or add a Robin or a mass term."
        )
    return None
