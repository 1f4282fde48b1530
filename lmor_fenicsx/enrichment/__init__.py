"""Keeping the local results up to date, and enriching them until a tolerance holds."""
