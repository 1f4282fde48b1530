"""Ranks, caching and progress: where and whether a local result is computed."""
