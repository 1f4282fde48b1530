"""Meshing a model subdomain by subdomain."""
