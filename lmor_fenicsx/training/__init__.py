"""Local reduced spaces, built without a global solve, and the system on them."""
