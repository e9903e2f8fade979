"""The manual as a site: `sphinx-build -W -c docs . build/site`.

The README is its first page, and the links in the README's table of pages are its navigation.
"""

import posixpath
import re

import jaxes

project = html_title = "jaxes"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]
root_doc = "README"
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3
nb_execution_mode = "off"  # `.ci/notebooks` runs them
default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

_SECTIONS = {"docs": "Manual", "docs/papers": "Papers", "notebooks": "Notebooks", "": "Releases"}


def _navigation(readme):
    pages = dict.fromkeys(re.findall(r"\]\(([^)#]+)\.(?:md|ipynb)\)", readme.partition("## Manual")[2]))
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n"
        + "".join(f"{page}\n" for page in pages if posixpath.dirname(page) == folder)
        + "```\n"
        for folder, caption in _SECTIONS.items()
    )


def _registry():
    table, functions = "| Name | Kinds | Cost | Source |\n| --- | --- | --- | --- |\n", ""
    for name, entry in jaxes.methods().items():
        factory, kinds = f"jaxes.{entry.factory.__name__}", ", ".join(sorted(entry.kinds))
        table += f"| {{func}}`{name} <{factory}>` | {kinds} | {entry.cost} | {entry.source} |\n"
        functions += f".. autofunction:: {factory}\n"
    return f"{table}\n```{{eval-rst}}\n{functions}```\n"


def _fill_in(app, page, source):
    if page == root_doc:
        source[0] += _navigation(source[0])
    if page == "docs/reference":
        source[0] = source[0].replace("<!-- the registry -->", _registry())


def _plain_bars(app, kind, name, value, options, lines):
    """In a docstring |x| is a length, which reStructuredText would read as a substitution."""
    lines[:] = [re.sub(r"(^\s*(?:>>>|\.\.\.) .*|`.*?`)|\|", lambda m: m[1] or r"\|", line) for line in lines]


def _index(app, error):
    if error is None and app.builder.format == "html":
        (app.outdir / "index.html").write_bytes((app.outdir / "README.html").read_bytes())


def setup(app):
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _plain_bars)
    app.connect("build-finished", _index)
