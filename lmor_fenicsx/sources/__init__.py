"""Each subdomain's matrices and loads, from one mesh or from local meshes; noticing edits."""
