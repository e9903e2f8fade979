import hashlib
import json
import struct
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest

import jaxes
from jaxes._core import gaussian
from jaxes._driver.storage import archive
from tests.helpers import drive

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.xdist_group("saving")]

DATA = Path(__file__).parents[1] / "data"
ES = jaxes.cma_es(popsize=6)
X0 = {"a": np.ones(2), "b": 2.0}
FUN = jax.jit(jax.vmap(lambda x: jnp.sum(x["a"] ** 2) + x["b"] ** 2))


def start(seed=0, es=ES, x0=X0):
    return es.init(jax.random.key(seed), x0)


@pytest.fixture
def path(tmp_path):
    jaxes.save(tmp_path / "state", drive(ES, start(), FUN, 5))
    return tmp_path / "state"


def test_a_loaded_state_goes_on_with_the_same_bits(path):
    chex.assert_trees_all_equal(
        drive(ES, jaxes.load(path, like=start(9)), FUN, 5), drive(ES, start(), FUN, 10)
    )


def test_format_1_opens(monkeypatch):
    def normal_of_that_release(key, shape, dtype):
        return jax.random.normal(key, shape, np.float32).astype(dtype)

    monkeypatch.setattr(gaussian, "normal", normal_of_that_release)
    jax.clear_caches()
    state = jaxes.load(DATA / "state-v1.jaxes", like=start(9))
    expected = drive(ES, start(), FUN, 5)
    jax.clear_caches()
    chex.assert_trees_all_close(state, expected, rtol=1e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_open(version):
    state = jaxes.load(DATA / f"state-v{version}.jaxes", like=start(9))
    chex.assert_trees_all_close(state, drive(ES, start(), FUN, 5), rtol=1e-4)


def test_a_factor_of_the_users_own_in_format_1_stays_as_it_is(path, monkeypatch):
    tree = {"mine": {"cov": {"factor": np.tri(2)}}}
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 1)
        jaxes.save(path, tree)
    chex.assert_trees_all_equal(jaxes.load(path, like=tree), tree)


def test_other_things_can_be_saved_beside_a_state(path):
    tree = {"es": start(), "step": 3, "key": jax.random.key(4), "half": jnp.ones(2, jnp.bfloat16)}
    jaxes.save(path, tree)
    loaded = jaxes.load(path, like=tree | {"step": 0, "key": jax.random.key(0), "half": 0 * tree["half"]})
    assert (loaded["step"], loaded["key"]) == (3, tree["key"])
    np.testing.assert_array_equal(loaded["half"], tree["half"], strict=True)


def test_states_pass_through_flax_and_orbax(tmp_path):
    state = drive(ES, start(), FUN, 5)
    through_flax = flax.serialization.from_bytes(start(9), flax.serialization.to_bytes(state))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        through_orbax = checkpointer.restore(tmp_path / "orbax", start(9))
    for restored in (through_flax, through_orbax):
        chex.assert_trees_all_equal(drive(ES, restored, FUN, 2), drive(ES, state, FUN, 2))


def test_another_set_up_is_named(path):
    with pytest.raises(ValueError, match="another set-up: the layout of x0"):
        jaxes.load(path, like=start(x0=np.ones(3)))
    with pytest.raises(ValueError, match="another method"):
        jaxes.load(path, like=start(es=jaxes.xnes()))
    with pytest.raises(ValueError, match=r"was float64.*now float32"):
        jaxes.load(path, like=start(x0=jax.tree.map(np.float32, X0)))


def test_a_foreign_file_is_neither_read_nor_overwritten(path):
    path.write_text("my thesis")
    for action in (lambda: jaxes.load(path, like=start()), lambda: jaxes.save(path, start())):
        with pytest.raises(ValueError, match="not a jaxes checkpoint"):
            action()
    assert path.read_text() == "my thesis"


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxes.save(path, start())
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_every_cut_and_every_changed_byte_is_noticed(path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for position in [*range(60), *rng.integers(len(whole), size=200)]:
        changed = whole[:position] + bytes([whole[position] ^ rng.integers(1, 256)]) + whole[position + 1 :]
        for content in (whole[:position], changed):
            path.write_bytes(content)
            with pytest.raises(ValueError, match=r"cut short|not a jaxes checkpoint"):
                archive.read(path)


@pytest.mark.parametrize(
    ("version", "entry", "message"),
    [
        (0, {}, "format version 0"),
        (4, {}, "format version 4"),
        (1, {"shape": [2**40, 2**40]}, "damaged"),
        (1, {"shape": [-1]}, "damaged"),
        (1, {"shape": "big"}, "damaged"),
        (1, {"shape": []}, "damaged"),
        (1, {"dtype": "object"}, "damaged"),
    ],
)
def test_a_header_is_not_believed(path, version, entry, message):
    entry = {"name": "a", "dtype": "float64", "shape": [2]} | entry
    header = json.dumps({"kind": "state", "setup": {}, "arrays": [entry]}).encode()
    body = archive.MAGIC + struct.pack("<IQ", version, len(header)) + header + bytes(16)
    path.write_bytes(body + hashlib.sha256(body).digest())
    with pytest.raises(ValueError, match=message):
        archive.read(path)
