"""What users create and get back: the problems, their common base, and the solution."""
