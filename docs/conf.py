import skgmm

project, release = "skgmm", skgmm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme = "furo"
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,RegressorMixin,BaseException",
    "exclude-members": ", ".join(
        ["set_fit_request", "set_score_request", "get_metadata_routing", "set_output"]
    ),
}
