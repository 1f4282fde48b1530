"""Linear algebra that knows nothing of subdomains or finite elements."""
