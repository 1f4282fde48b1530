"""The build system: which local results exist, what they depend on, and who computes them."""
