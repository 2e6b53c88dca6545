"""Sphinx settings for the manual."""

from importlib import metadata

project = "frtformula"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["output.css"]
html_show_copyright = False
default_role = "code"
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
html_title = f"frtformula {release}"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
