import gc

import jax
import pytest

# Most of the time goes into tracing and lowering, which make many small objects and note pytest's deep stack.
gc.set_threshold(20_000)
jax.config.update("jax_traceback_in_locations_limit", 1)


@pytest.fixture(autouse=True)
def _float64():
    """Tests run with x64 on, unless they switch it off themselves."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(autouse=True, scope="module")
def _forget_compilations():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def quick_compile():
    """Halves the time to compile, for tests that run only a few small generations."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, _seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
