"""The default method: spaces that open at an edit, and a bound from Neumann problems."""
