"""The derivatives of thetas by a parameter. They are Python functions, so differences serve."""

from collections.abc import Sequence

import numpy as np

from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.parameters import Parameters, Range, Theta, evaluate

NOISE = 1e-13
"""The relative round-off that a theta's value is taken to have."""


def slopes(
    thetas: Sequence[Theta | None], point: Parameters, name: str, span: Range, form: str
) -> Array:
    """(thetas,) their derivatives, to about eight digits. No value is asked for outside `span`.

    Of a ladder of steps, each theta gets the longest whose difference agrees with those of all
    shorter ones up to their round-off. So neither the parameter's unit nor its range matters.
    """
    x, found = point[name], np.zeros(len(thetas), complex)
    longest = 1e-2 * max(abs(x), 0.0 if span.log else span.high - span.low) or 1e-2
    if span.low <= x <= span.high and span.low < span.high:
        longest = min(longest, (span.high - span.low) / 4)
    shortest = max(min(1e-7 * abs(x), 1e-3 * longest), (1e-10 if x else 1e-5) * longest)
    steps = longest / 4.0 ** np.arange(np.ceil(np.log(longest / shortest) / np.log(4)) + 1)

    def values(some: Sequence[Theta | None], step: float) -> tuple[Array, Array]:
        points, weights = _stencil(x, step, span)
        return weights, np.array([evaluate(some, point | {name: p}, form) for p in points])

    probes = np.vstack([values(thetas, step)[1] for step in (steps[0], steps[len(steps) // 2])])
    varying = np.flatnonzero((probes != probes[0]).any(axis=0))
    if len(varying):
        samples = [values([thetas[k] for k in varying.tolist()], step) for step in steps]
        slope = np.array([weights @ each for weights, each in samples])
        noise = np.array([NOISE * np.abs(weights) @ np.abs(each) for weights, each in samples])
        agrees = [
            (np.abs(slope[k:] - slope[k]) <= noise[k:]).all(axis=0) for k in range(len(steps))
        ]
        found[varying] = slope[np.argmax(agrees, axis=0), np.arange(len(varying))]
    return found


def _stencil(x: float, step: float, span: Range) -> tuple[list[float], Array]:
    """The points and weights of a second-order difference, which is one-sided at a range's end."""
    if span.low <= x <= span.high and span.low < span.high:
        side = 1 if x - step < span.low else -1 if x + step > span.high else 0
        if side:
            step = (x + side * step) - x
            return [x, x + step, x + 2 * step], np.array([-1.5, 2, -0.5]) / step
    points = [float(x - step), float(x + step)]
    return points, np.array([-1, 1]) / (points[1] - points[0])
