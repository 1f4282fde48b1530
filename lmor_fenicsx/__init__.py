"""Localized model order reduction for FEniCSx."""

from lmor_fenicsx.errors import LmorError, LmorWarning

__all__ = ["LmorError", "LmorWarning"]
