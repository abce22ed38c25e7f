"""Sphinx's settings. The build reads nothing from the network."""

import re
import warnings

from docutils import nodes
from sklearn.exceptions import FitFailedWarning

import sksmi

project = "sksmi"
release = sksmi.__version__
html_show_copyright = False

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
default_role = "literal"
myst_heading_anchors = 3

autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"quickstart\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "sksmi"
html_show_sourcelink = False
html_sidebars = {"architecture": []}
html_theme_options = {"header_links_before_dropdown": 6, "show_toc_level": 2}

# A gallery file fails on any warning that it does not catch itself. SMIWarning is a UserWarning.
# Cross-validation turns an error in a fold into a FitFailedWarning or a UserWarning.
warnings.filterwarnings("error", category=UserWarning)
warnings.filterwarnings("error", category=FitFailedWarning)

# The labels that occur in the docstrings of methods inherited from scikit-learn.
SKLEARN_PAGES = {
    "metadata_routing": "metadata_routing.html",
    "meta-estimator": "glossary.html#term-meta-estimator",
    "df_output_transform": "modules/df_output_transform.html",
    "sphx_glr_auto_examples_miscellaneous_plot_set_output.py": (
        "auto_examples/miscellaneous/plot_set_output.html"
    ),
}


def link_to_sklearn(app, environment, reference, text):
    """Resolve a label of scikit-learn's manual without fetching its inventory."""
    page = SKLEARN_PAGES.get(reference["reftarget"])
    if page is None:
        return None
    return nodes.reference("", "", text, refuri=f"https://scikit-learn.org/stable/{page}")


def link_to_gallery(app, page, source):
    """Point the links to ``examples/``, which work in a repository, at the gallery's pages."""
    text = re.sub(r"\]\(\.\./examples/(plot_\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = text.replace("](../examples)", "](gallery/index.rst)")


def quote_attribute(app, kind, name, documented, options, lines):
    """Keep a shape from being read as a link, which a trailing underscore makes in Sphinx."""
    lines[:] = [line.replace("(n_features_in_,)", "(``n_features_in_``,)") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", quote_attribute)
    app.connect("missing-reference", link_to_sklearn)
    app.connect("source-read", link_to_gallery)
