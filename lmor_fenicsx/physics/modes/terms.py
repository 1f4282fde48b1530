"""The terms that a port with a computed mode adds to an equation."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.constants import epsilon_0, mu_0

from lmor_fenicsx import messages
from lmor_fenicsx.checks import is_count, is_positive
from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.linalg.dense import Array
from lmor_fenicsx.linalg.lanczos import import_slepc
from lmor_fenicsx.physics.integration import Expr, Integrator
from lmor_fenicsx.physics.laws import Law, TermsByLaw
from lmor_fenicsx.physics.modes.cross_section import cross_section
from lmor_fenicsx.physics.modes.guided_mode import GuidedMode
from lmor_fenicsx.physics.modes.traces import Traces
from lmor_fenicsx.physics.modes.tracking import track
from lmor_fenicsx.physics.ports import VACUUM_IMPEDANCE, ComputedWavePort
from lmor_fenicsx.runtime.collective import together

_LEAST_TOL = 1e-6
"""The patterns are compressed by their Gram matrix, which resolves no less."""


def add_computed_port(
    a: TermsByLaw, traces: Traces, port: ComputedWavePort
) -> tuple[GuidedMode, list[ufl.Form]]:
    """Compute a port's mode, and add the terms that absorb it. Collective.

    They are `(i / β) ∫ ω² ε u · v − curl u curl v / μ ds`. For a mode with no electric field along
    the guide, the single term `iβ ∫ u · v / μ ds` does the same.

    Returns:
        The mode, and the forms l whose sum with its weights is `∫ j · v ds`, for `∫ j · e ds = 1`.
    """
    if not (is_count(port.mode, 1) and is_positive(port.tol) and _LEAST_TOL <= port.tol < 1):
        raise LmorError(
            "A ComputedWavePort needs a `mode` that counts from 1, and a `tol` between "
            f"{_LEAST_TOL:g} and 1. To give the mode's field yourself, use a WavePort."
        )
    integrate, top = traces.integrate, a.band.high
    section, comm = cross_section(traces, port), integrate.mesh.comm
    with together(comm):
        import_slepc("A ComputedWavePort")
        found = None if section is None else track(section, port, a.band)
    tracked = messages.bcast(comm, found)
    u, v, beta = integrate.u, integrate.v, tracked.mode.propagation_constant
    highest = beta(top)

    def form(weight: float, integrand: Expr) -> ufl.Form:
        return integrate.surface(integrate.constant(weight) * integrand, port.tag, traces.degree)

    def add(law: Law, weight: float, integrand: Expr) -> None:
        # Both ends of a guide then share their terms, and a TEM line's joins the resistors'.
        a.add_to_nearest(law, form(weight, integrand), port.tol / 10)

    if not tracked.has_normal_field:
        add(lambda f: 1j * beta(f) / highest, highest / mu_0, traces.magnetic(u, v))
    else:
        weight = a.omega**2 * epsilon_0 / highest
        add(lambda f: 1j * (f / top) ** 2 * highest / beta(f), weight, traces.electric(u, v))
        if tracked.has_curl:
            add(lambda f: -1j * highest / beta(f), 1 / (mu_0 * highest), traces.curl(u, v))
    patterns = (_function(integrate, tracked.dofs, each) for each in tracked.patterns.T)
    return tracked.mode, [form(VACUUM_IMPEDANCE**-0.5, traces.magnetic(w, v)) for w in patterns]


def _function(integrate: Integrator, dofs: Array, values: Array) -> fem.Function:
    """The Function with these values at some rising global unknowns, and zero at all others."""
    V = integrate.u.ufl_function_space()
    function = fem.Function(V, dtype=integrate.dtype, name="mode")
    local = V.dofmap.index_map.global_to_local(np.ascontiguousarray(dofs, np.int64))
    function.x.array[local[local >= 0]] = values[local >= 0]
    return function
