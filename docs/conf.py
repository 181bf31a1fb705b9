"""Sphinx's settings. ``scripts/docs`` builds the site."""

import sys
from pathlib import Path

import jaxcensor

sys.path.insert(0, str(Path(__file__).with_name("_extensions")))

project = "jaxcensor"
release = jaxcensor.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "contents", "reference"]
exclude_patterns = ["_build"]

# Headings get the anchors that GitHub gives them, so that one link serves the file and the site.
myst_heading_anchors = 4
highlight_language = "python"

# A link to one of our own names must lead somewhere. Types from other packages have no link.
nitpicky = True
nitpick_ignore_regex = [("py:.*", r"(?!jaxcensor\.).*")]

napoleon_numpy_docstring = False
# The signature has the type of each attribute, which napoleon would repeat with private paths.
napoleon_custom_sections = [("Attributes", "params_style")]
# The reference shows each annotation as it is written.
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 90

html_theme = "furo"
html_title = "jaxcensor"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["layout.css"]
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True
