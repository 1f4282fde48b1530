"""The reduced system and the localized bound on its error."""
