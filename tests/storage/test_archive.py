import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest

from seesjax.io.archive import CorruptFile, read_archive, write_archive

META = {"names": ["Δ", "a b"], "n": 3, "nothing": None}
ARRAYS = {
    "path/theta": np.array([[1.5, np.nan], [np.inf, -0.0]]).T,
    "flag": np.array(True),
    "labels": np.array(["é", "long"]),
    "none": np.zeros((0, 2), dtype=np.int32),
}


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit"
    write_archive(path, "result", META, ARRAYS)
    return path


def assert_whole(path):
    kind, meta, arrays = read_archive(path)
    assert (kind, meta, list(arrays)) == ("result", META, list(ARRAYS))
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def write_by_hand(path, header, members=()):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("seesjax.json", json.dumps(header))
        for name, content in members:
            archive.writestr(name, content)


def test_round_trip_leaves_one_file_at_that_path(saved):
    assert list(saved.parent.iterdir()) == [saved]
    assert_whole(str(saved))


def test_numpy_reads_the_arrays(saved):
    with np.load(saved, allow_pickle=False) as file:
        np.testing.assert_array_equal(file["path/theta"], ARRAYS["path/theta"])


def test_every_truncation_is_named(saved):
    content = saved.read_bytes()
    for length in range(2, len(content)):
        saved.write_bytes(content[:length])
        with pytest.raises(CorruptFile, match="is truncated"):
            read_archive(saved)


def test_no_damaged_byte_changes_what_is_read(saved):
    content, refused = saved.read_bytes(), 0
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        saved.write_bytes(damaged)
        try:
            assert_whole(saved)
        except CorruptFile:
            refused += 1
    assert refused > len(content) / 2


def test_foreign_files_are_named(tmp_path):
    path, arrays = tmp_path / "other", io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    for content in [b"x,y\n1,2\n", pickle.dumps(META), arrays.getvalue()]:
        path.write_bytes(content)
        with pytest.raises(CorruptFile, match="not a file that seesjax saved"):
            read_archive(path)
    path.write_bytes(b"")
    with pytest.raises(CorruptFile, match="is empty"):
        read_archive(path)


def test_a_pickled_array_is_refused(tmp_path):
    member = io.BytesIO()
    np.save(member, np.array([{}], dtype=object), allow_pickle=True)
    header = {"format": 1, "kind": "result", "meta": {}, "arrays": ["x"]}
    write_by_hand(tmp_path / "fit", header, [("x.npy", member.getvalue())])
    with pytest.raises(CorruptFile, match="Object arrays"):
        read_archive(tmp_path / "fit")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    write_by_hand(tmp_path / "fit", {"format": 99})
    with pytest.raises(ValueError, match=r"format 99.*upgrade") as caught:
        read_archive(tmp_path / "fit")
    assert not isinstance(caught.value, CorruptFile)


def test_a_failed_write_keeps_the_old_file_and_leaves_no_litter(saved, monkeypatch):
    with pytest.raises(ValueError, match="Object arrays"):
        write_archive(saved, "result", {}, {"x": np.ones(2), "y": np.array([{}])})

    def disk_full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        write_archive(saved, "study", {}, {})
    assert list(saved.parent.iterdir()) == [saved]
    assert_whole(saved)


def test_an_unusable_path_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        write_archive(tmp_path / "absent" / "fit", "result", {}, {})
    with pytest.raises(FileExistsError, match="is a folder"):
        write_archive(tmp_path, "result", {}, {})
