"""The manual as a site: ``sphinx-build -W docs docs/_build``."""

from ptme_gym import __version__

project, release = "ptme-gym", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say it in words, and array aliases expand into noise
napoleon_use_ivar, napoleon_attr_annotations = True, False
html_theme, html_title, html_show_copyright = "furo", f"ptme-gym {release}", False


def offer_benchmarks(app, page, source):
    """The Markdown in benchmarks/ is no part of the site, so a link to it offers the file."""
    source[0] = source[0].replace("](../benchmarks/", "](path:../benchmarks/")


def setup(app):
    app.connect("source-read", offer_benchmarks)
