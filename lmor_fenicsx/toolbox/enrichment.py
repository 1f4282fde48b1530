"""The two enrichment algorithms with a guaranteed rate, on global vectors.

docs/enrichment.md has the formulas.
"""

from lmor_fenicsx.toolbox.iterations import (
    Step,
    globally_coupled,
    guaranteed_rate,
    residual_based,
)

__all__ = ["Step", "globally_coupled", "guaranteed_rate", "residual_based"]
