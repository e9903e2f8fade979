"""Wrote this folder, with the jaxes of commit 13cf768 first on PYTHONPATH. Later code must not rewrite it."""

import json
import runpy
from pathlib import Path

import jax
from jaxes._driver.scheduler import Scheduler

from jaxes._driver import archive, checkpoint, restarts

FOLDER = Path(__file__).resolve().parent
TABLE = runpy.run_path(str(FOLDER.parents[1] / "driver" / "test_stored_files.py"))
# The run in which a search is halted, as doublings of the population; the first population by default.
HALTED_IN = {
    "auto-axes": restarts.COORDINATES,
    "auto-quasi-newton": restarts.QUASI_NEWTON,
    "auto-sqp": restarts.COORDINATES,  # under constraints, SQP takes this turn
    "auto-doubled": 1,
    "auto-noisy": 1,
    "auto-discrete-axes": restarts.COORDINATES,
    "auto-discrete-doubled": 1,
    "auto-history": 1,
    "auto-finished": None,
}


def write(name):
    path, wanted = FOLDER / f"{name}.jaxes", HALTED_IN.get(name, 0)
    path.unlink(missing_ok=True)

    def halt(_):
        arrays = archive.read(path).arrays
        running = arrays["wave/schedule/states/status"] == 0
        old_enough = arrays["wave/schedule/states/generation"] >= (6 if "axes" in name else 4)
        return arrays["wave/doublings"] == wanted and (running & old_enough).any()

    result = TABLE["search"](name, path, callback=None if wanted is None else halt)
    assert wanted is None or halt(result), name
    print(
        name, archive.read(path).setup["restarts"], result.nfev, getattr(result, "restarts", ""), flush=True
    )
    return TABLE["values"](result)


jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
checkpoint._RUNS_PER_SAVE = 0
Scheduler.chunk = property(lambda _: 1, lambda *_: None)  # the callback sees every generation
lines = [f"{json.dumps(name)}: {json.dumps(write(name))}" for name in TABLE["CALLS"]]
(FOLDER / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
