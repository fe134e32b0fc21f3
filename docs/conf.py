"""The site's settings. Build it from the checkout with ``sphinx-build -W docs build/site``."""

from docutils import nodes
from math_core import LatexToMathML
from sphinx.addnodes import pending_xref

import bbeformula

project, release = "bbeformula", bbeformula.__version__
copyright = "2026, the bbeformula developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

nitpicky = True  # a link to a name that is gone stops the build
smartquotes_action = "D"  # dashes alone, since choices such as "linear" are code
default_role = "py:obj"  # a name in single backticks in a docstring is a link
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_sourcelink = False
html_static_path = html_css_files = ["site.css"]

# Pages link to these files of the checkout, which the site shows as pages of its own.
_PAGES = {"../README.md": "index.md", "../examples/data/README.md": "example-data.md"}
_converter = LatexToMathML()


def write_math(translator, node):
    """Write an equation as MathML, which a browser shows with no script and no network.

    A mistake in its LaTeX stops the build.
    """
    is_block = isinstance(node, nodes.math_block)
    mathml = _converter.convert_with_local_state(node.astext(), displaystyle=is_block)
    if is_block:
        mathml = f"{translator.starttag(node, 'div', CLASS='math')}{mathml}</div>"
    translator.body.append(mathml)
    raise nodes.SkipNode


def link_within_site(app, name, source):
    for path, page in _PAGES.items():
        source[0] = source[0].replace(f"]({path}", f"]({page}")


def link_short_names(app, doctree):
    """Let a docstring name a class of another module without its path."""
    for link in doctree.findall(pending_xref):
        if link.get("refdomain") == "py":
            link["refspecific"] = True


def setup(app):
    app.connect("doctree-read", link_short_names)
    app.connect("source-read", link_within_site)
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
