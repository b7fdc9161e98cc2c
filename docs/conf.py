"""Settings of the site. From the top of the repository: sphinx-build -EW -c docs . build/site

The whole repository is the source, so that links to pages outside docs are the same as on a git host.
"""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS.parent), str(DOCS / "_extensions")]

from emstats import __version__  # noqa: E402

project, release = "emstats", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "contents", "examples", "reference"]

root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "tests/reference/README.md"]
exclude_patterns = [".*", "build"]

myst_heading_anchors = 4
smartquotes = False
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"emstats {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
templates_path = ["_templates"]
html_additional_pages = {"index": "redirect.html"}
html_copy_source = html_show_copyright = html_domain_indices = False
