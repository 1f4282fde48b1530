"""Waves: exact local solves at a few anchor frequencies, and a sweep on the span of solutions."""
