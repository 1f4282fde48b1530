"""Local reduced spaces, built without a global solve."""
