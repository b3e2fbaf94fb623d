from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, html_theme_options

from slr_astropy import __version__

project = "slr_astropy"
author = "The slr_astropy developers"
copyright = f"2026, {author}"
release = version = __version__
html_title = f"{project} {release}"

# The build needs no network, and no Graphviz.
intersphinx_mapping = {}
extensions = [*extensions, "sphinxarg.ext"]
automodapi_inheritance_diagram = False
autodoc_typehints = "none"
default_role = "py:obj"
exclude_patterns = ["_build"]
numpydoc_xref_param_type = False
html_theme_options = {**html_theme_options, "header_links_before_dropdown": 4}
html_sidebars = {"getting_started": [], "validation": []}
plot_formats = ["png"]
plot_html_show_source_link = plot_html_show_formats = False
