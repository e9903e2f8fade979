"""What `import jaxes` shows and loads."""

import inspect
import subprocess
import sys

import pytest

import jaxes
from jaxes._driver.results.history import History
from jaxes._driver.results.result import Summary
from jaxes.papers._report import Report
from jaxes.papers._reproduce import Reports

MODULES = (jaxes, jaxes.problems, jaxes.papers, jaxes.plot)
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC |= {kind.__name__: kind for kind in (History, Summary, Report, Reports)}  # users get these as results


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_a_public_module_shows_only_what_it_exports(module):
    assert sorted(name for name in vars(module) if not name.startswith("_")) == sorted(module.__all__)


def test_every_public_name_has_a_docstring_of_its_own():
    # A dataclass without one gets its signature as its docstring.
    assert not [name for name, v in PUBLIC.items() if not v.__doc__ or v.__doc__.startswith(f"{v.__name__}(")]


def test_every_method_of_a_public_class_has_a_docstring():
    members = [
        (f"{kind.__name__}.{name}", member)
        for kind in filter(inspect.isclass, PUBLIC.values())
        for name, member in inspect.getmembers(
            kind, lambda m: isinstance(m, property) or inspect.isroutine(m)
        )
        if not name.startswith(("_", "tree_"))  # the latter are JAX's protocol
    ]
    assert len(members) > 30
    assert not [name for name, member in members if not inspect.getdoc(member)]


def test_minimize_multi_spells_its_arguments_as_minimize_does():
    single, multi = (inspect.signature(f).parameters for f in (jaxes.minimize, jaxes.minimize_multi))
    assert [name for name in multi if multi[name] != single.get(name)] == ["objectives", "callback"]


def test_the_import_loads_nothing_beyond_jax_and_starts_no_backend():
    code = """
import sys, jax
before = set(sys.modules)
import jaxes
packages = {name.partition(".")[0] for name in sys.modules.keys() - before} - sys.stdlib_module_names
assert packages <= {"jaxes", "jax", "jaxlib", "numpy"}, packages
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert not jax.config.jax_enable_x64
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
