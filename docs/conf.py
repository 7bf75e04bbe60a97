"""How `make docs` builds the manual."""

import logging

from pymlfa.version import __version__

# The theme turns every library's notices on.
logging.basicConfig(level=logging.WARNING, force=True)

project, release = "pymlfa", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "code"
# The docstrings give the types in words.
autodoc_typehints = "none"
