"""The thesis' method: trained spaces, and a bound from Dirichlet problems on patches."""
