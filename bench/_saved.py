"""Results that are kept as they come, so that an interrupted command goes on where it was."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


def saved(work: Callable[[], Any], *name: Any) -> Any:
    """What `work` returns, or returned before. The parts of `name` are the path of its file."""
    path = Path(*map(str, name[:-1]), f"{name[-1]}.json")
    if not path.exists():
        result = json.dumps(work(), default=lambda array: array.tolist())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())
