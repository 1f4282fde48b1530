"""Wave ports whose modes are computed from the cross-section.

A mode that leaves through a port with the normal n is `(e + iβ φ n) exp(−iβ n · x)`, with a real
tangential e. Its magnetic field, turned about n, is `j = β w / (ω μ)` for `w = e + ∇φ`. With curl
and ∇ taken in the port, and for all v and ψ that vanish on metal,

    ∫ k² ε e · v − curl e curl v / μ ds = β² ∫ w · v / μ ds,
    ∫ w · ∇ψ / μ − k² ε φ ψ ds = 0.

The left side of the first equation is sparse, and maps e to a multiple of j. So it is a surface
admittance that absorbs the mode exactly, however the guide is filled.
"""
