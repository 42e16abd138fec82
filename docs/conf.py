"""Sphinx settings, for `make docs`."""

from pathlib import Path
from typing import Any

project = "physmle"
author = "The physmle developers"
copyright = author
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
default_role = "literal"
bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "author_year"
html_theme_options = {"page_width": "1200px", "body_max_width": "none", "body_min_width": "0"}
html_static_path = ["static"]
html_css_files = ["site.css"]
# The demos take minutes, and many need public data. So the site shows what they last printed and drew.
sphinx_gallery_conf = {
    "examples_dirs": "../demos",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"(meshing|scoring|showing)\.py",
    "plot_gallery": "False",
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
    "within_subsection_order": "ExampleTitleSortKey",
}


def add_result(app: Any, page: str, source: list[str]) -> None:
    """Puts a demo's output and its picture after its code."""
    folder, _, name = page.partition("/")
    if folder != "gallery":
        return
    result = ""
    if (Path(app.srcdir) / "results" / f"{name}.txt").exists():
        result += f"It prints:\n\n.. literalinclude:: /results/{name}.txt\n   :language: text\n\n"
    if (Path(app.srcdir) / "figures" / f"{name}.png").exists():
        result += f".. image:: /figures/{name}.png\n\n"
    downloads = f".. _sphx_glr_download_gallery_{name}.py:"
    source[0] = source[0].replace(downloads, result + downloads)


def setup(app: Any) -> None:
    app.connect("source-read", add_result)
