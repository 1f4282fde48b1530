"""Localized bounds on the error of a reduced solution."""
