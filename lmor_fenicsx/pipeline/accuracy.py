"""From the bound on the residual to the errors that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.estimation.bound import Bound, round_off, shift_factor
from lmor_fenicsx.estimation.relative import classic_relative, new_relative
from lmor_fenicsx.linalg.dense import EPS, Array
from lmor_fenicsx.options import Options
from lmor_fenicsx.reduced.reduced_system import ReducedSolution


@dataclass(frozen=True)
class Accuracy:
    """How good a reduced solution is.

    Attributes:
        error: The relative error; infinite if the bound exceeds the solution's norm.
        floor: The part of it that round-off alone accounts for.
        exhausted: Whether the rest is so much smaller that enrichment cannot lower `error`.
        proven: Whether no estimated stability constant and no Gram matrix went in.
        vanishing: Whether the solution's norm is lost in round-off, as a constant's energy is.
            The error is then relative to the size of its values.
        resonant: Whether a wave problem may be singular, as far as its spaces can tell.
        scale: The bound at which the relative error would be about 1.
    """

    error: float
    floor: float
    exhausted: bool
    proven: bool
    vanishing: bool = False
    resonant: bool = False
    scale: float = 0.0


@dataclass(frozen=True)
class Rounding:
    """What round-off adds to a bound `Δ`, which becomes `growth Δ + floor + leak`.

    Attributes:
        growth: Allows for the shifts of the local problems.
        sensitivity: The floor over a solution's magnitude.
        in_residual: Whether the floor is a norm of the residual, as the bound is. Otherwise it is
            the error's norm in the operator's symmetric part.
    """

    growth: float
    sensitivity: float
    in_residual: bool = False

    def floor(self, magnitude: float, bound: Bound) -> float:
        """The floor and the leak, for a solution of this magnitude."""
        return self.sensitivity * magnitude + bound.leak


def patch_rounding(condition: float) -> Rounding:
    """What round-off adds to the bound on patches, for this scaled condition number."""
    return Rounding(shift_factor(condition), round_off(1.0, condition))


def assess(
    solution: ReducedSolution,
    bound: Bound,
    rounding: Rounding,
    energy: bool,
    coercivity: float | None,
    options: Options,
    centred: tuple[float, float] | None = None,
) -> Accuracy:
    """The relative error that follows from a bound and the round-off.

    Args:
        solution: The reduced solution.
        bound: In the energy norm if `energy`, else the residual's dual norm in the product.
        rounding: What round-off adds to it.
        energy: Whether the operator is an energy.
        coercivity: The user's lower bound of the stability constant in the product.
        options: For the relative estimator and the splitting.
        centred: The norm of the solution less its offset, and `tol`. The error is then relative
            to that norm, as far as round-off leaves `tol` within reach.
    """
    reducible = bound.total * rounding.growth
    floor = rounding.floor(solution.magnitude, bound)
    proven = options.splitting == "stable"
    resonant = False
    if (resonance := solution.resonance) is not None:
        proven = False
        reducible *= resonance.gain
        floor *= resonance.gain / np.sqrt(min(resonance.stability, 1.0))
        # An eigenvalue is known to about the square of its mode's residual.
        doubt = 10 * (bound.dual * resonance.stability) ** 2
        resonant = bool(resonance.stability < np.clip(doubt, 1e-10, 1e-4))
    elif solution.stability is not None:  # errors are measured in a product
        # Where round-off swamps the reduced system, its constant contradicts nothing.
        trusted = rounding.sensitivity * solution.magnitude <= solution.stability * solution.norm
        # Round-off changes the operator and the product each by up to the growth's square.
        most = solution.stability * (1 + 1e-6) * rounding.growth**4
        if coercivity is not None and trusted and coercivity > most:
            raise LmorError(
                f"The option coercivity gives {coercivity:.6g}, but the problem's constant is at "
                f"most {solution.stability:.6g}. Pass a lower bound."
            )
        proven = proven and coercivity is not None
        alpha = solution.stability if coercivity is None else coercivity
        reducible /= np.sqrt(alpha) if energy else alpha
        floor /= alpha if rounding.in_residual and not energy else np.sqrt(alpha)
    total = float(reducible + floor)
    exhausted = bool(reducible <= 0.25 * floor)
    if total == 0:
        return Accuracy(0.0, 0.0, True, proven)
    if solution.norm == 0 and solution.magnitude > 0 and total < 1e-6 * solution.magnitude:
        relative = total / solution.magnitude
        return Accuracy(relative, relative, True, False, vanishing=True)
    ratio = new_relative if options.relative == "new" else classic_relative
    norm = solution.norm
    if centred is not None:
        norm = min(norm, max(centred[0], 8 * floor / centred[1]))
    allowed = norm * bound.total / reducible if reducible else norm
    return Accuracy(
        ratio(total, norm), ratio(floor, norm), exhausted, proven, resonant=resonant, scale=allowed
    )


def no_output_bounds() -> LmorError:
    """The error for a tolerance on outputs whose errors are not bounded."""
    return LmorError(
        "`output_tol` needs proven bounds of the outputs. There are none unless `a` is Hermitian "
        'and positive, and the option splitting is "stable". Leave it out, and lower `tol`.'
    )


def output_errors(
    solution: ReducedSolution, bound: Bound, duals: Sequence[Bound], rounding: Rounding, rows: Array
) -> Array:
    """Bounds of the outputs' absolute errors; infinite where no dual problem was solved.

    With the dual solution `z`, `l(u − ũ) = a(u − ũ, z − z̃) + r(z̃)`. The last term is round-off.

    Args:
        solution: The reduced solution, with the reduced `z̃`.
        bound: Of `‖u − ũ‖` in energy.
        duals: Of each `‖z − z̃‖`.
        rounding: What round-off adds to these.
        rows: (outputs, size + 1) the outputs on the reduced coefficients.
    """
    if not solution.duals:
        return np.full(len(rows), np.inf)
    floor = rounding.floor(solution.magnitude, bound)
    errors = 16 * EPS * np.abs(rows) @ np.abs(solution.coefficients)
    for k, (dual, (_, norm, magnitude)) in enumerate(zip(duals, solution.duals, strict=True)):
        missed = dual.total * rounding.growth + rounding.floor(magnitude, dual)
        errors[k] += (bound.total * rounding.growth + floor) * missed + floor * (norm + missed)
    return np.where(np.isnan(errors), np.inf, errors)
