"""The manual's examples run, and its tables match the package."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PUBLIC = {
    name: getattr(module, name) for module in (jaxes, jaxes.problems, jaxes.papers) for name in module.__all__
}

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda page: page.name
)
def test_examples_of_a_page(page):
    namespace = {"__name__": "__main__"}
    with jax.enable_x64(False):
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_example_of_a_docstring(name):
    names = {"jax": jax, "jnp": jnp, "jaxes": jaxes}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with jax.enable_x64(False):
        assert not doctest.DocTestRunner().run(example).failed


def test_every_public_name_has_a_docstring():
    assert not [name for name, value in PUBLIC.items() if not value.__doc__]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_tables_list_every_method_and_status():
    methods, statuses = ((ROOT / "docs" / name).read_text() for name in ("methods.md", "statuses.md"))
    assert not [
        name for name, entry in jaxes.methods().items() if f"| `{name}` | {entry.cost} |" not in methods
    ]
    assert not [status for status in jaxes.Status if f"`{status.name}`" not in statuses]
