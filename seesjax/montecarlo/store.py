"""A folder that keeps a study as it runs: a manifest, and a file for each finished chunk.

Every file is written whole or not at all, and never changed. So any number of processes may
write and read at once, and one that is killed leaves at most a temporary file.
"""

import contextlib
import dataclasses
import itertools
import os
import re
import uuid
from pathlib import Path
from typing import Any, Self

from seesjax.montecarlo.fingerprint import differences, digest
from seesjax.montecarlo.outline import Outline
from seesjax.montecarlo.records import Records, from_saved, merge, no_records
from seesjax.storage.archive import CorruptFile, FilePath, read_archive, write_archive

MANIFEST = "study.manifest"
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.tmp")
_DIFFERENCES_SHOWN = 8


@dataclasses.dataclass(frozen=True)
class Store:
    """An open store. Its chunks carry its `identity`, so that no other store's are mixed in."""

    folder: Path
    outline: Outline
    fingerprint: dict[str, Any]
    identity: str

    @classmethod
    def open(cls, folder: FilePath) -> Self:
        """An existing store."""
        folder = Path(folder).expanduser().absolute()
        if not (folder / MANIFEST).is_file():
            raise FileNotFoundError(f"{folder} is not a study's store: it has no {MANIFEST}.")
        kind, meta, _ = read_archive(folder / MANIFEST)
        if kind != "manifest":
            raise CorruptFile(f"{folder / MANIFEST} holds a {kind}, not the manifest of a store.")
        outline = Outline.from_json(meta["outline"])
        return cls(folder, outline, meta["fingerprint"], meta["identity"])

    @classmethod
    def claim(cls, folder: FilePath, outline: Outline, fingerprint: dict[str, Any]) -> Self:
        """The store of this very study, made if the folder is new or empty."""
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"`store` must be the path of a folder, not {folder!r}.")
        folder = Path(folder).expanduser().absolute()
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"`store` must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        # Listed first: another process may be making the same store just now.
        occupied = any(not _TEMPORARY.fullmatch(name) for name in os.listdir(folder))
        if not (folder / MANIFEST).exists():
            if occupied:
                raise FileExistsError(
                    f"{folder} holds other files and is not a study's store. "
                    "Give `store` a new or empty folder."
                )
            _write_manifest(folder, outline, fingerprint)
        store = cls.open(folder)
        found = list(
            itertools.islice(differences(store.fingerprint, fingerprint), _DIFFERENCES_SHOWN)
        )
        if found:
            raise ValueError(
                f"The store {folder} belongs to another study:\n"
                + "".join(f"  {line}\n" for line in found)
                + "Give `store` a new folder, or restore those settings to resume."
            )
        return store

    def write(self, records: Records) -> None:
        """Keep one chunk."""
        design, numbers = records["design"][0], records["replication"]
        name = f"design{design}-{numbers[0]:09d}-{numbers[-1]:09d}.chunk"
        try:
            write_archive(self.folder / name, "chunk", {"identity": self.identity}, records)
        except OSError as error:
            error.add_note(f"The chunks already in {self.folder} are safe. Run again to resume.")
            raise

    def read(self) -> tuple[Records, list[Path]]:
        """Every finished replication, and the chunk files that are damaged."""
        parts = [no_records(len(self.outline.estimators), len(self.outline.parameters))]
        damaged = []
        for path in sorted(self.folder.glob("design*.chunk")):
            try:
                kind, meta, records = read_archive(path)
            except CorruptFile:
                damaged.append(path)
            except FileNotFoundError:
                continue  # Another process has just removed a damaged chunk.
            else:
                if kind != "chunk" or meta.get("identity") != self.identity:
                    raise ValueError(f"{path} was not written for this study. Move it elsewhere.")
                parts.append(from_saved(records))
        return merge(parts), damaged


def _write_manifest(folder: Path, outline: Outline, fingerprint: dict[str, Any]) -> None:
    """Of several processes that race to make the store, the first wins."""
    meta = {
        "outline": outline.to_json(),
        "fingerprint": fingerprint,
        "identity": digest(fingerprint),
    }
    draft = folder / f".{uuid.uuid4().hex}.tmp"
    write_archive(draft, "manifest", meta, {})
    try:
        with contextlib.suppress(FileExistsError):
            os.link(draft, folder / MANIFEST)
    except OSError:
        # Some file systems have no hard links. The chunks' identity still keeps studies apart.
        if not (folder / MANIFEST).exists():
            os.replace(draft, folder / MANIFEST)
    finally:
        draft.unlink(missing_ok=True)
