"""Find a file whatever its letter case, and decode it however it was saved."""

import codecs
import os
import unicodedata
from pathlib import Path
from typing import TypeAlias

from seesjax.errors import DataError

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32 comes first because its mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself",
    b"<!doctype html": "a web page. Download the raw file",
    b"<html": "a web page. Download the raw file",
}


def find_file(location: PathLike, *names: str) -> Path:
    """The first of these relative paths that exists in a folder, in any letter case."""
    folder = _existing(location)
    if not folder.is_dir():
        raise DataError(f"{folder} is a file. Pass the folder that holds {names[0]}.")
    for name in names:
        found = _in_any_case(folder / name)
        if found is not None and found.is_file():
            return found
    raise DataError(f"The folder {folder} has no {' or '.join(names)}.")


def read_text(location: PathLike) -> str:
    """A text file's contents."""
    path = _existing(location)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    for start, what in _NOT_TEXT.items():
        if raw.lstrip()[: len(start)].lower() == start.lower():
            raise DataError(f"{path} is {what}.")
    # Only numbers and ASCII headers are read, so a legacy code page need not be identified.
    text = raw.decode(_encoding(raw), errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a\r\n")
    if "\x00" in text:
        raise DataError(f"{path} is not a text file. Save the table as CSV.")
    return unicodedata.normalize("NFKC", text)


def _encoding(raw: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    head = raw[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8"


def _existing(location: PathLike) -> Path:
    path = _in_any_case(Path(location).expanduser())
    if path is None:
        raise DataError(f"There is no file or folder {location}.")
    return path


def _in_any_case(path: Path) -> Path | None:
    if path.exists():
        return path
    parent = None if path.parent == path else _in_any_case(path.parent)
    if parent is None or not parent.is_dir():
        return None
    if (parent / path.name).exists():
        return parent / path.name
    matches = sorted(p for p in parent.iterdir() if p.name.casefold() == path.name.casefold())
    if len(matches) > 1:
        raise DataError(f"Both {matches[0]} and {matches[1]} could be {path.name}. Keep one.")
    return matches[0] if matches else None
