"""The default call beside its peers, on problems that none of us wrote.

Each result is saved in the folder `--out` as it comes, so the same command goes on where it was interrupted.
"""

import argparse
import contextlib
from pathlib import Path

from bench._report import table
from bench.coco import bbob
from bench.default import _nist, _opfunu, _rugged

PARTS = "nist", "opfunu", "rugged", "bbob"


def _bbob(tuning: bool) -> str:
    instances, solvers = "1-5" if tuning else "6-15", ("auto", "pycma-ipop", "pycma-bipop")
    rows = [
        (d, name, *bbob.scores(name, d, instances, 1, bbob.BUDGETS)) for d in bbob.DIMS for name in solvers
    ]
    return table(("d", "Solver", *(f"{budget:,} d" for budget in bbob.BUDGETS)), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.default", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--nist", type=Path, help="a folder with NIST's files, such as Misra1a.dat")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--tuning", action="store_true", help="on the problems that are kept for tuning")
    flags = parser.parse_args()
    if "nist" in flags.only and flags.nist is None:
        parser.error("pass --nist FOLDER, or leave that part out with --only")
    folder = flags.nist and flags.nist.resolve()
    parts = (lambda tuning: _nist.measure(folder, tuning)), _opfunu.measure, _rugged.measure, _bbob
    flags.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(flags.out):
        for name in flags.only:
            print(f"{name}\n\n{parts[PARTS.index(name)](flags.tuning)}\n", flush=True)


main()
