"""Sphinx' settings: ./run sphinx-build -W docs build/manual"""

project = "lmor-fenicsx"
author = copyright = "The lmor-fenicsx authors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
