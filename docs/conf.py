"""Sphinx's settings for `make docs`, which builds the site from the README and the pages in this folder."""

import mpiflow

project = "mpiflow"
release = mpiflow.__version__
extensions = ["myst_parser"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md"]
html_theme = "furo"
html_title = "mpiflow"
# Headings get the same anchors as on a code host, so that one link works in both places.
myst_heading_anchors = 4
