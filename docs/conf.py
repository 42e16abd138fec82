"""Sphinx settings, for `make docs`."""

project, author, copyright = "physmle", "The physmle developers", "The physmle developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
napoleon_use_ivar = True
default_role = "literal"
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
