"""Read back whatever seesjax saved."""

import warnings
from pathlib import Path

from seesjax.io.archive import CorruptFile, FilePath, read_archive
from seesjax.results.result import Result
from seesjax.studies.store import Store
from seesjax.studies.study import Study


def load(path: FilePath) -> Result | Study:
    """A saved `Result` or `Study`, or the finished part of the study in a store folder.

    The store may still be running. Loading needs no model, and runs no code from the file.
    """
    if Path(path).expanduser().is_dir():
        store = Store.open(path)
        records, damaged = store.read()
        if damaged:
            names = ", ".join(file.name for file in damaged)
            warnings.warn(
                f"Skipped damaged chunks in {path}: {names}. Run the study again to replace them.",
                stacklevel=2,
            )
        return Study(store.outline, records)
    kind, meta, arrays = read_archive(path)
    if kind in ("manifest", "chunk"):
        raise ValueError(f"{path} is one file of a study's store. Load its folder instead.")
    if kind not in ("result", "study"):
        raise CorruptFile(f"{path} holds a {kind!r}, which is neither a result nor a study.")
    try:
        return (Result if kind == "result" else Study).from_archive(meta, arrays)
    except KeyError as error:
        raise CorruptFile(f"{path} is corrupt: its {kind} lacks {error}.") from error
