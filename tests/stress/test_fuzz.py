"""Checkpoints that are wrong in random ways behind a correct checksum: each is read, or refused by name."""

import copy
import hashlib
import json
import random
import struct
import tracemalloc

import jax
import numpy as np
import pytest

import jaxes
from jaxes._driver.storage import archive
from tests.helpers import sphere

pytestmark = pytest.mark.usefixtures("quick_compile")

ODD = [None, True, -1, 0, 1, 7, 2**31, 2**62, 10**30, 1.5, np.nan, "", "object", "V8", "float32", "bool", {}]
ODD += [[], [0], [0, 2**62], [2**20] * 2, [1] * 70, [[1]], {"name": "a"}, "__import__('os').abort()"]


def places(node):
    """Every container in a JSON value, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def mutant(whole, rng, bytes_too):
    """A file with one thing changed, and signed anew."""
    length = struct.unpack_from("<Q", whole, 12)[0]
    header, data = json.loads(whole[20 : 20 + length]), bytearray(whole[20 + length : -32])
    kind = rng.choice(["replace"] * 4 + ["drop", "copy", "text", "length", "cut"] + ["data"] * bytes_too)
    node, key = rng.choice(list(places(header)))
    if kind in ("replace", "copy"):
        node[key] = copy.deepcopy(rng.choice(ODD if kind == "replace" else header["arrays"]))
    elif kind == "drop":
        del node[key]
    elif kind == "cut":
        del data[rng.randrange(len(data)) :]
    text = bytearray(json.dumps(header).encode())
    if kind in ("text", "data"):
        target = text if kind == "text" else data
        target[rng.randrange(len(target))] = rng.randrange(256)
    claimed = rng.randrange(2 ** rng.randrange(1, 65)) if kind == "length" else len(text)
    body = whole[:12] + struct.pack("<Q", claimed) + text + data
    return body + hashlib.sha256(body).digest()


def refusals(path, read, rounds, bytes_too):
    """How many mutants of the file `read` refuses. It may do so only with a ValueError that names it."""
    whole, rng, refused = path.read_bytes(), random.Random(0), 0
    read()
    tracemalloc.start()
    try:
        for _ in range(rounds):
            path.write_bytes(mutant(whole, rng, bytes_too))
            try:
                read()
            except ValueError as error:
                assert path.name in str(error)
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    return refused


def test_load(tmp_path):
    like, path = jaxes.snes().init(jax.random.key(0), {"a": np.ones(2), "b": 2.0}), tmp_path / "state.jaxes"
    jaxes.save(path, like)

    def load():
        state = jaxes.load(path, like=like)
        assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, like)

    assert 200 < refusals(path, load, 300, bytes_too=True) < 300


@pytest.mark.slow
def test_resuming_a_search(tmp_path):
    path = tmp_path / "search.jaxes"
    settings = {"method": "snes", "trials": 2, "max_evals": 1500, "restarts": "ipop", "history": True}

    def search():
        result = jaxes.minimize(lambda x: sphere(x) + 1, [3.0, 3.0], checkpoint=path, **settings)
        assert result.restarts.all()
        assert np.all((result.fun == 1) & (result.nfev <= 1500))

    search()
    assert refusals(path, search, 300, bytes_too=False) > 240


def test_a_header_of_endless_brackets_is_refused(tmp_path):
    body = archive.MAGIC + struct.pack("<IQ", archive.VERSION, 10**5) + b"[" * 10**5
    (tmp_path / "deep").write_bytes(body + hashlib.sha256(body).digest())
    with pytest.raises(ValueError, match="damaged"):
        archive.read(tmp_path / "deep")
