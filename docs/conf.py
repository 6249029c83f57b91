from typing import Any

import skgmm

project, release = "skgmm", skgmm.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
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
        [
            "set_fit_request",
            "set_predict_request",
            "set_score_request",
            "get_metadata_routing",
            "set_output",
        ]
    ),
}
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    # Dask's workers would import the build itself, so that script is only shown.
    "filename_pattern": r"^(?!.*dask_cluster)",
    "backreferences_dir": "gallery/uses",
    "doc_module": ("skgmm",),
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}


def _link_examples(app: Any, what: str, name: str, *rest: Any) -> None:
    if what in ("class", "function"):
        rest[-1].extend(
            [
                "",
                f".. minigallery:: {name}",
                "   :add-heading: Used in",
                '   :heading-level: "',
                "",
            ]
        )


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _link_examples, priority=900)
