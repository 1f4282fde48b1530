"""What a bilinear form lacks, read from its UFL alone."""

import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.formsplitter import FormSplitter

from lmor_fenicsx.fem.forms import Sum


def parts_without_diagonal(terms: Sum) -> list[int]:
    """The parts of a mixed space in which no term pairs the trial with the test function."""
    if not terms or not (element := terms[0][1].arguments()[0].ufl_element()).is_mixed:
        return []
    return [
        part
        for part in range(element.num_sub_elements)
        if all(_vanishes(FormSplitter().split(_lowered(form), part, part)) for _, form in terms)
    ]


def is_blind_to_constants(terms: Sum) -> bool:
    """Whether all terms hold only derivatives of the trial function."""
    for _, form in terms:
        trial = form.arguments()[1]
        constant = ufl.Constant(form.ufl_domain(), trial.ufl_shape)
        if not _vanishes(ufl.replace(form, {trial: constant})):
            return False
    return True


def _lowered(form: ufl.Form) -> ufl.Form:
    return apply_derivatives(apply_algebra_lowering(form))


def _vanishes(form: ufl.Form) -> bool:
    return form.empty() or len(_lowered(form).arguments()) == 0
