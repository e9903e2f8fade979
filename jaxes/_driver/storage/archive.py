"""The file format of checkpoints: named arrays and a description, with no code in it.

docs/checkpoints.md specifies it. A change to the format, or to which arrays are stored or what they mean,
needs a new version and an entry in `MIGRATIONS`.
"""

import contextlib
import hashlib
import json
import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxes._driver.storage.migrations import MIGRATIONS, Archive

MAGIC = b"\x89JAXES\r\n"
VERSION = 3
_PREFIX = struct.Struct("<8sIQ")  # magic, version, length of the header
_DIGEST_BYTES = 32
_KINDS = {
    "state": "a state for jaxes.load",
    "search": "a search for minimize(checkpoint=...)",
    "optimizer": "a journal for Optimizer(checkpoint=...)",
}
_DTYPES = {
    dtype.name: dtype for dtype in (np.dtype(jnp.bfloat16), *(np.dtype(code) for code in "?efdFDbhiqBHIQ"))
}


def read_path(path: Any) -> Path:
    """The path to a file, which stays the same if the user's function changes the working directory."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A checkpoint needs a path, not {path!r}.")
    path = Path(path).expanduser().resolve()
    if path.is_dir():
        raise ValueError(f"{path} is a folder; a checkpoint is one file, such as {path / 'run.jaxes'}.")
    return path


@contextlib.contextmanager
def locked(path: Path, seconds: float = 0) -> Iterator[None]:
    """Keep other searches from the file. The system frees the lock of a process that is killed."""
    import filelock  # here, since it takes long to import

    marker = path.with_name(f".{path.name}.lock")
    try:
        held = filelock.FileLock(marker).acquire(seconds)
    except filelock.Timeout:
        raise ValueError(f"{path} is in use by another search; wait for it, or use another path.") from None
    with held:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # on Windows, the library removes it
                marker.unlink()


def check_replaceable(path: Path) -> None:
    """Raise if `path` holds something other than a checkpoint."""
    if path.exists():
        with path.open("rb") as file:
            if not MAGIC.startswith(file.read(len(MAGIC))):
                raise ValueError(
                    f"{path} is not a jaxes checkpoint, so it is not overwritten; choose another path."
                )


def write(path: Path, archive: Archive) -> None:
    """Replace the file at `path` in one step: a crash leaves either the old one or the new."""
    for name, array in archive.arrays.items():
        if array.dtype.name not in _DTYPES:
            raise TypeError(f"Only arrays of numbers can be saved, but {name} has the dtype {array.dtype}.")
    index = [{"name": name, "dtype": a.dtype.name, "shape": a.shape} for name, a in archive.arrays.items()]
    header = json.dumps({"kind": archive.kind, "setup": archive.setup, "arrays": index}).encode()
    parts: list[Any] = [_PREFIX.pack(MAGIC, VERSION, len(header)), header]
    parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in archive.arrays.values()]

    path.parent.mkdir(parents=True, exist_ok=True)
    partial, digest = path.with_name(f".{path.name}.partial"), hashlib.sha256()
    try:
        with partial.open("wb") as file:
            for part in parts:
                digest.update(part)
                file.write(part)
            file.write(digest.digest())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _parse(version: int, header: Any, data: memoryview) -> Archive:
    arrays, end = {}, 0
    for entry in header["arrays"]:
        dtype, shape = _DTYPES[entry["dtype"]], tuple(entry["shape"])
        if not all(type(length) is int and length >= 0 for length in shape):
            raise ValueError(shape)
        start, end = end, end + math.prod(shape) * dtype.itemsize
        arrays[str(entry["name"])] = np.frombuffer(data[start:end], dtype).reshape(shape).copy()
    if end != len(data):
        raise ValueError(end)
    found = Archive(str(header["kind"]), dict(header["setup"]), arrays)
    for older in range(version, VERSION):
        found = MIGRATIONS[older](found)
    return found


def read(path: Path, kind: str | None = None) -> Archive:
    """The contents of a file of this kind. Memory is taken only for bytes that are really there."""
    with path.open("rb") as file:
        start = file.read(len(MAGIC))
        if not MAGIC.startswith(start):
            raise ValueError(f"{path} is not a jaxes checkpoint.")
        content = memoryview(start + file.read())
    if len(content) < _PREFIX.size + _DIGEST_BYTES:
        raise ValueError(f"{path} is cut short: it has only {len(content)} bytes.")
    _, version, header_bytes = _PREFIX.unpack_from(content)
    body = content[:-_DIGEST_BYTES]
    if hashlib.sha256(body).digest() != content[-_DIGEST_BYTES:]:
        raise ValueError(f"{path} is damaged or cut short: its checksum does not match.")
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this jaxes reads 1 to {VERSION}; upgrade jaxes."
        )
    try:
        body = body[_PREFIX.size :]
        found = _parse(version, json.loads(bytes(body[:header_bytes])), body[header_bytes:])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: its header does not describe its contents.") from error
    if kind not in (None, found.kind):
        raise ValueError(
            f"{path} holds {_KINDS.get(found.kind, 'something unknown')}, not {_KINDS[str(kind)]}."
        )
    return found
