"""A folder that keeps a study as it runs: a manifest, and a file for each finished chunk.

Every file is written whole or not at all, and never changed. So any number of processes may
write and read at once, and one that is killed leaves at most a temporary file.
"""

import contextlib
import dataclasses
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from seesjax.io.archive import CorruptFile, FilePath, read_archive, write_archive
from seesjax.studies.fingerprint import Code, differences, digest, plain_fields
from seesjax.studies.outline import Outline
from seesjax.studies.records import Records, from_saved, merge, no_records

MANIFEST = "study.manifest"
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.tmp")
_DIFFERENCES_SHOWN = 8


@dataclasses.dataclass(frozen=True)
class Store:
    """An open store. Its chunks carry its `identity`, so that no other store's are mixed in.

    Each also names the `Code` that computed it, which may differ from that of the `founder`.
    """

    folder: Path
    outline: Outline
    fingerprint: dict[str, Any]
    identity: str
    founder: Code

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
        return cls(folder, outline, meta["fingerprint"], meta["identity"], _code(meta))

    @classmethod
    def claim(
        cls, folder: FilePath, outline: Outline, fingerprint: dict[str, Any], code: Code
    ) -> Self:
        """The store of a study with these settings, made if the folder is new or empty."""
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
            _write_manifest(folder, outline, fingerprint, code)
        store = cls.open(folder)
        stored, given = (dict(each) for each in (store.fingerprint, fingerprint))
        # Whether the rest of a model matters is left to what it computes.
        fields = plain_fields(stored.pop("model"), given.pop("model"))
        if found := [*fields, *differences(stored, given)]:
            raise store.refusal(found, fingerprint)
        return store

    def refusal(self, reasons: list[str], fingerprint: dict[str, Any]) -> ValueError:
        """The error for another study, with any other differences that may explain it."""
        lines = dict.fromkeys([*reasons, *differences(self.fingerprint, fingerprint)])
        return ValueError(
            f"The store {self.folder} belongs to another study:\n"
            + "".join(f"  {line}\n" for line in list(lines)[:_DIFFERENCES_SHOWN])
            + "Give `store` a new folder, or restore the model and those settings to resume."
        )

    def write(self, records: Records, code: Code) -> None:
        """Keep one chunk."""
        design, numbers = records["design"][0], records["replication"]
        name = f"design{design}-{numbers[0]:09d}-{numbers[-1]:09d}.chunk"
        meta = {"identity": self.identity, "code": code}
        try:
            write_archive(self.folder / name, "chunk", meta, records)
        except OSError as error:
            error.add_note(f"The chunks already in {self.folder} are safe. Run again to resume.")
            raise

    def read(self) -> tuple[Records, list[Path]]:
        """Every finished replication, and the chunk files that are damaged."""
        groups, damaged = self.read_by_code()
        return self.merged(groups.values()), damaged

    def merged(self, parts: Iterable[Records]) -> Records:
        return merge(
            [no_records(len(self.outline.estimators), len(self.outline.parameters)), *parts]
        )

    def read_by_code(self) -> tuple[dict[Code, Records], list[Path]]:
        """The same, with the replications grouped by the code that computed them."""
        parts: dict[Code, list[Records]] = {}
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
                parts.setdefault(_code(meta), []).append(from_saved(records))
        return {code: merge(group) for code, group in parts.items()}, damaged


def _code(meta: dict[str, Any]) -> Code:
    return Code(*meta.get("code", ()))


def _write_manifest(
    folder: Path, outline: Outline, fingerprint: dict[str, Any], code: Code
) -> None:
    """Of several processes that race to make the store, the first wins."""
    meta = {
        "outline": outline.to_json(),
        "fingerprint": fingerprint,
        "identity": digest([fingerprint, code]),
        "code": code,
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
