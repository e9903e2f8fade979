"""The progress bar."""

import contextlib
import sys
from typing import Any

from jaxes._core import options

_DELAY = 1.5  # seconds


def progress_bar(progress: bool | None, total: int, unit: str) -> Any:
    """A context that gives a bar of tqdm, or None if it is not wanted or nobody would see it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else options.flag("progress", progress)):
        return contextlib.nullcontext()
    from tqdm import tqdm

    layout, delay = (
        f"{{n_fmt}}/{{total_fmt}} {unit} |{{bar}}| {{elapsed}}{{postfix}}",
        0 if progress else _DELAY,
    )
    return tqdm(total=total, delay=delay, leave=False, bar_format=layout, miniters=0, mininterval=0)
