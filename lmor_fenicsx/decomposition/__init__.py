"""Subdomain blocks, the entities between them, and the wirebasket decomposition."""
