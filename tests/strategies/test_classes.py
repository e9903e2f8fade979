"""A change to one method must not alter another by surprise, so their classes stay shallow."""

import pytest

import jaxes
from jaxes._core.gaussian import Gaussian
from jaxes._core.method import Finishes, KeepsFront, Method, Queues, Sliced

CLASSES = {name: entry.factory()._method for name, entry in jaxes.methods().items()}


@pytest.mark.parametrize("name", CLASSES)
def test_a_method_has_at_most_one_family_base_and_that_is_no_method(name):
    shared = {*Gaussian.__mro__, Sliced, KeepsFront, Finishes, Queues}
    bases = [base for base in CLASSES[name].__mro__[1:] if base not in shared]
    assert len(bases) <= 1, bases
    for base in bases:
        assert issubclass(base, Method)
        assert base not in CLASSES.values()
        assert sum(issubclass(other, base) for other in CLASSES.values()) > 1
