"""Sphinx's settings. The site's sources are this folder and the paper's report, so its root is the checkout's."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import corrcal

project = "CorrCal"
release = corrcal.__version__
root_doc = "docs/index"
include_patterns = ["docs/*.md", "results/paper/*.md"]
exclude_patterns = [".*", "build", "site"]

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of an option into a dash
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "model_config"}
napoleon_use_ivar = True
default_role = "literal"

html_theme = "furo"
html_title = "CorrCal"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def _inline_math(translator: HTML5Translator, node: nodes.Element) -> None:
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _displayed_math(translator: HTML5Translator, node: nodes.Element) -> None:
    translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def _write_index(app: Sphinx, error: Exception | None) -> None:
    """The first page lies in docs/, so the site's own index leads there."""
    target = f"{root_doc}.html"
    page = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={target}"><a href="{target}">The manual</a>\n'
    Path(app.outdir, "index.html").write_text(page, encoding="utf-8")


def _link_figures(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Make every figure a link to itself, which opens at full size."""
    for image in list(doctree.findall(nodes.image)):
        _, name = app.env.images[image["uri"]]
        link = nodes.reference(refuri="../" * docname.count("/") + f"_images/{name}", internal=True)
        image.replace_self(link)
        link.append(image)


def setup(app: Sphinx) -> None:
    """Write mathematics as MathML, which browsers draw themselves. Sphinx's own MathJax would need the network."""
    app.connect("build-finished", _write_index)
    app.connect("doctree-resolved", _link_figures)
    app.add_html_math_renderer("mathml", (_inline_math, None), (_displayed_math, None))
