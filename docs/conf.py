"""Sphinx settings. The source folder is the repository root, so that links work both in the site and as Markdown."""

import inspect
import re
import shutil
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import covmap

project = html_title = "covmap"
release = covmap.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "data/*/CREDITS.md"]
exclude_patterns = [".*", "out"]
default_role = "code"
myst_heading_anchors = 4
autodoc_member_order = "bysource"
maximum_signature_line_length = 100
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_copy_source = html_show_copyright = False


def navigation(readme: str) -> str:
    """A table of contents with the pages that the README's manual section links to, in that order."""
    manual = readme.partition("\n## Manual\n")[2].partition("\n## ")[0]
    return "\n".join(["```{toctree}", ":hidden:", *re.findall(r"\]\((\S+)\.md\)", manual), "```"])


def api_reference() -> str:
    """Autodoc directives for every public name."""
    lines = ["## covmap", "```{eval-rst}"]
    for name in covmap.__all__:
        if inspect.isclass(value := getattr(covmap, name)):
            lines += [
                f".. autoclass:: covmap.{name}",
                "   :members:",
                "   :exclude-members: model_config, model_post_init",
            ]
            lines += ["   :inherited-members: BaseException, BaseModel, Mapping, Section", ""]
        elif callable(value):
            lines += [f".. autofunction:: covmap.{name}", ""]
    lines += ["```", "## covmap.models", "```{eval-rst}", ".. automodule:: covmap.models", ""]
    lines += [f".. autofunction:: covmap.models.{name}\n" for name in dir(covmap.models)]
    return "\n".join([*lines, "```"])


def extend_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Append the directives that would clutter a page read as plain Markdown."""
    if name == root_doc:
        source[0] += "\n" + navigation(source[0])
    elif name == "docs/api":
        source[0] += "\n" + api_reference()
    elif name.startswith("data/"):  # linked from the README, but not in the navigation
        source[0] = "---\norphan: true\n---\n" + source[0]


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", extend_page)
    app.connect("build-finished", write_index)
