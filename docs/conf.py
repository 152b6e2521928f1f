"""Settings of Sphinx. The pages are plain Markdown, and the hooks here add what a site needs."""

import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

sys.path.insert(0, str(Path(__file__).parents[1]))
import dolfinx_qvi

project = "dolfinx_qvi"
release = dolfinx_qvi.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # They name private aliases. Each docstring says what an argument is.
napoleon_use_ivar = True
napoleon_attr_annotations = False
highlight_language = "none"
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]

_CODE = re.compile(r"^The code is in \[[^]]+\]\((\S+\.py)\)\.$", re.MULTILINE)


def expand(app: Sphinx, name: str, source: list[str]) -> None:
    """Show each demo's code, and make the site's menu from the links of the two lists of pages."""
    text = _CODE.sub(r"\g<0>\n\n```{literalinclude} \1\n:language: python\n```", source[0])
    if name in ("index", "demos"):
        for section in re.split(r"\n## ", text)[1:]:
            links = re.findall(r"^(?:- |\| )\[[^]]+\]\(([\w/-]+)\.(?:md|rst)\)", section, re.M)
            caption = f":caption: {section.splitlines()[0]}\n" * (name == "index")
            entries = "\n".join(links)
            text += f"\n```{{toctree}}\n:hidden:\n{caption}\n{entries}\n```\n" * bool(links)
    source[0] = text


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the manual needs no scripts and no network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Install the hooks."""
    app.connect("source-read", expand)
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
