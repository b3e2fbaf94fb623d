import sys
from pathlib import Path

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, html_theme_options

from slr_astropy import __version__

sys.path.append(str(Path(__file__).with_name("extensions")))

project = "slr_astropy"
author = "The slr_astropy developers"
copyright = f"2026, {author}"
release = version = __version__
html_title = f"{project} {release}"

extensions = [*extensions, "sphinxarg.ext", "run_commands"]
exclude_patterns = ["_build", "_examples"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_xref_param_type = False

# The build needs no network and no Graphviz, so other packages' names cannot be links.
intersphinx_mapping = {}
automodapi_inheritance_diagram = False
nitpicky = True
nitpick_ignore_regex = [
    ("py:.*", r"(astropy|numpy|matplotlib|concurrent|collections|enum|typing)\..*"),
    # A base class that only gathers the options.
    ("py:class", r".*\.FitOptions"),
    ("py:.*", r"object|str|Exception|ValueError|UserWarning"),
]

html_theme_options = {**html_theme_options, "header_links_before_dropdown": 7}
html_sidebars = {name: [] for name in ("method", "tutorial", "recipes", "trust", "validation")}
html_static_path = ["static"]
html_css_files = ["manual.css"]
plot_formats = [("png", 110)]
plot_html_show_source_link = plot_html_show_formats = False
