"""One file of JSON and arrays: written whole or not at all, and read without running code.

It is an uncompressed zip archive, so every member carries a CRC-32 checksum. `seesjax.json` holds
the format version, the kind, the metadata and the arrays' names; each array is `<name>.npy`.
"""

import contextlib
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

FORMAT = 3
_HEADER = "seesjax.json"
# The header is the first member, and a zip file gives that member's name at byte 30.
_NAME_OFFSET = 30
# What zipfile, json and NumPy raise on damaged bytes.
_DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, RuntimeError, MemoryError)

# In seconds, about five in all.
_PAUSES = [0.01 * 2**k for k in range(9)] if os.name == "nt" else []

_Found = TypeVar("_Found")
FilePath = str | os.PathLike[str]


class CorruptFile(ValueError):
    """A file is cut short, damaged, or was not saved by seesjax."""


class NewerFormat(ValueError):
    """A file is sound, but a later version of seesjax wrote it."""


def write_archive(
    path: FilePath, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write exactly `path`. If this fails, whatever was there is untouched."""
    header = {"format": FORMAT, "kind": kind, "meta": meta, "arrays": list(arrays)}
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # ZipInfo's default date is fixed, so equal contents give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: FilePath) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """The kind, metadata and arrays of a file from `write_archive`."""
    content = patiently(Path(path).expanduser().read_bytes)
    if not content:
        raise CorruptFile(f"{path} is empty.")
    if not (content.startswith(b"PK") and content.startswith(_HEADER.encode(), _NAME_OFFSET)):
        if content.startswith(b"PK") and len(content) < _NAME_OFFSET + len(_HEADER):
            raise CorruptFile(f"{path} is truncated: it has only {len(content)} bytes.")
        raise CorruptFile(f"{path} is not a file that seesjax saved.")
    if not zipfile.is_zipfile(io.BytesIO(content)):
        raise CorruptFile(f"{path} is truncated: the directory at its end is missing.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(_member(archive, _HEADER))
            if header["format"] <= FORMAT:
                arrays = {name: _array(archive, name) for name in header["arrays"]}
                return header["kind"], header["meta"], arrays
    except _DAMAGE as error:
        raise CorruptFile(f"{path} is corrupt: {error}") from error
    raise NewerFormat(
        f"{path} is in format {header['format']}, and this version of seesjax reads up to "
        f"format {FORMAT}. Please upgrade seesjax."
    )


def patiently(action: Callable[[], _Found]) -> _Found:
    """Windows refuses to replace or remove a file that is open, or to open one being replaced."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # With no compression, nothing read can be larger than the file.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its member {name} is compressed")
    return archive.read(name)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(_member(archive, f"{name}.npy")), allow_pickle=False)


@contextlib.contextmanager
def _replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete and on the disk."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise FileExistsError(f"Cannot save {path}: it is a folder or a device. Name a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: os.replace(temporary, target))
    finally:
        temporary.unlink(missing_ok=True)
    # Syncing the folder makes the rename last, but not every system allows it.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
