"""From UFL forms to one block of matrices per subdomain, and back to a field."""
