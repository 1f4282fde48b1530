"""The parts of the method, for use on their own and for comparing them."""
