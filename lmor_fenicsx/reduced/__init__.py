"""The Galerkin system on all reduced functions, and its factorization."""
