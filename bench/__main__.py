"""Run every benchmark, or the named ones, each in a process of its own: `python -m bench [NAME ...]`."""

import os
import pkgutil
import platform
import subprocess
import sys

import jax

import bench

NAMES = [module.name for module in pkgutil.iter_modules(bench.__path__) if not module.name.startswith("_")]


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}; choose from {', '.join(NAMES)}.")
    print(f"JAX {jax.__version__}, {platform.machine()}, {os.cpu_count()} cores", flush=True)
    codes = [subprocess.run([sys.executable, "-m", f"bench.{name}"]).returncode for name in names or NAMES]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
