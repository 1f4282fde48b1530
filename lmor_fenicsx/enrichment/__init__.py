"""Local corrections, marking and compression."""
