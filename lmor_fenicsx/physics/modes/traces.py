"""The integrands of a guide's equations on a port."""

import ufl

from lmor_fenicsx.errors import LmorError
from lmor_fenicsx.physics.integration import Expr, Integrator, weighted
from lmor_fenicsx.physics.materials import over


class Traces:
    """The integrands of `CrossSection`, which a port's terms in `a` and `L` have too."""

    def __init__(self, integrate: Integrator, epsilon: Expr, mu: Expr) -> None:
        self.integrate, self.epsilon, self.mu = integrate, epsilon, mu
        self._n, self._inverse = ufl.FacetNormal(integrate.mesh), over(integrate.constant(1), mu)
        self.degree = max(map(integrate.degree, (epsilon, self._inverse)))

    def electric(self, u: Expr, v: Expr) -> Expr:
        """`ε u · v` of the tangential parts."""
        u, v = (each - ufl.dot(each, self._n) * self._n for each in (u, v))
        return weighted(self.epsilon, u, v)

    def magnetic(self, u: Expr, v: Expr) -> Expr:
        """`(u × n) · (v × n) / μ`."""
        return weighted(self._inverse, self.integrate.trace(u), self.integrate.trace(v))

    def curl(self, u: Expr, v: Expr) -> Expr:
        """`curl u curl v / μ` of the normal parts, in 3D."""
        u, v = (ufl.dot(ufl.curl(each), self._n) for each in (u, v))
        scale = self.integrate.constant(self.integrate.unit**-2)
        return scale * self._along_normal(self._inverse) * ufl.inner(u, v)

    def normal(self, phi: Expr, psi: Expr) -> Expr:
        """`ε φ ψ`."""
        return self._along_normal(self.epsilon) * ufl.inner(phi, psi)

    def check_axes(self, tag: int) -> None:
        """Refuse a material that couples the normal field to the tangential one. Collective."""
        integrate = self.integrate
        for name, matrix in (("permittivity", self.epsilon), ("permeability", self.mu)):
            if matrix.ufl_shape:
                image = matrix * self._n
                skew, whole = (
                    integrate.value(integrate.surface(ufl.inner(each, each), tag))
                    for each in (integrate.trace(image), image)
                )
                if skew > 1e-8 * whole:
                    raise LmorError(
                        f"The normal of the port on the facets {tag} is no principal axis of "
                        f"`{name}`, so its mode is not real. Lengthen the guide by a piece of "
                        "material for which it is."
                    )

    def _along_normal(self, material: Expr) -> Expr:
        return ufl.dot(self._n, material * self._n) if material.ufl_shape else material
