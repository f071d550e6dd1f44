"""Sphinx builds the manual from these pages, and the API from the docstrings."""

import ccinfer

project = "ccinfer"
release = ccinfer.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_heading_anchors = 3
html_theme_options = {"description": "Exact and anytime inference for pgmpy models"}
autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "literal"
smartquotes = False  # docstrings quote the values to be typed
html_show_copyright = False
numpydoc_show_class_members = False

# Every public name has a docstring, with its sections in order, its parameters and its result.
numpydoc_validation_checks = {"GL06", "GL07", "GL08", "PR01", "PR02", "PR03", "RT01"}
numpydoc_validation_exclude = {
    r"\.\w+_$",  # a fitted attribute has one line
    r"\.(CompiledModel|ImpossibleEvidenceError)$",  # users do not construct these
}
