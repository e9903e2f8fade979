"""The limits of a container, and JAX's cache of compilations."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from jaxes._backend.memory import host_memory
from jaxes._backend.settings import core_count

ROOT = Path(__file__).parents[1]


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": 1000}, 1000),
        ("0::/", {"memory.max": "max"}, None),
        ("0::/job/step", {"job/memory.max": 1000, "job/step/memory.max": "max", "other/memory.max": 5}, 1000),
        ("0::/job/step", {"job/memory.max": 1000, "job/step/memory.max": 500}, 500),
        ("5:cpu,cpuacct:/a\n4:memory:/docker/unseen\n0::/", {"memory/memory.limit_in_bytes": 1000}, 1000),
        ("4:memory:/job:1", {"memory/job:1/memory.limit_in_bytes": 1000}, 1000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
    ],
)
def test_memory_is_the_least_of_the_machines_and_the_cgroups(groups, files, limit, tmp_path):
    write(tmp_path, {"proc/self/cgroup": groups})
    write(tmp_path / "sys/fs/cgroup", files)
    assert host_memory(tmp_path) == (limit or host_memory(tmp_path / "no cgroups"))


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
    ],
)
def test_the_cores_are_those_of_the_quota_and_the_affinity(files, cores, tmp_path, monkeypatch):
    def moved(function):
        return lambda path, *args: function(str(path).replace("/sys/fs/cgroup", str(tmp_path)), *args)

    write(tmp_path, files)
    monkeypatch.setattr("loky.backend.context.open", moved(open), raising=False)
    monkeypatch.setattr(os.path, "exists", moved(os.path.exists))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    assert core_count() == cores


SEARCH = """
import collections, json, sys, jax, jaxes
events, refusals = collections.Counter(), set()

def count(event, *_, **__):
    events[event.rpartition("/")[2]] += 1
    if "No such compile option" in str(sys.exception()):  # such an attempt compiles nothing
        refusals.add(sys.exception())

jax.monitoring.register_event_listener(count)
jax.monitoring.register_event_duration_secs_listener(count)
jaxes.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=400)
print(json.dumps([events["backend_compile_duration"] - len(refusals), events["cache_hits"]]))
"""


@pytest.mark.slow
def test_with_the_manuals_settings_a_second_process_compiles_nothing(tmp_path):
    exports = re.findall(r"^export JAX_.*\n", (ROOT / "docs/speed.md").read_text(), re.MULTILINE)
    script = "".join(exports) + 'exec "$0" -c "$1"'
    clean = {name: value for name, value in os.environ.items() if not re.match("JAX_.*CACHE", name)}

    def programs_and_hits():
        command = ["sh", "-c", script, sys.executable, SEARCH]
        return json.loads(subprocess.check_output(command, env=clean | {"HOME": str(tmp_path)}, cwd=ROOT))

    first, (programs, hits) = programs_and_hits(), programs_and_hits()
    assert first[1] < first[0] == programs == hits
