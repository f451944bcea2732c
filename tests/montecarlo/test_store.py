import errno
import functools
import os
import random
import shutil
import signal
import time

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.io.archive import CorruptFile, read_archive, write_archive
from tests.montecarlo import children
from tests.montecarlo.markets import (
    ROWS,
    TRUTH,
    Spillover,
    assert_same_estimates,
    chunk_files,
    run_study,
    stored_replications,
    wait_until,
)

ENDLESS = 10**8


def wait_for_a_new_chunk(folder, before, process):
    wait_until(lambda: len(list(folder.glob("*.chunk"))) > len(before), process)


def chunk_size(name):
    _, first, last = name.removesuffix(".chunk").split("-")
    return int(last) - int(first) + 1


@pytest.fixture
def start(unbroken, spawn, compilation_cache):
    """Starts the study in another process."""
    return functools.partial(spawn, children.cached_study, compilation_cache)


def test_running_again_extends_and_recomputes_nothing(unbroken, tmp_path):
    run_study(replications=30, chunk_size=7, store=tmp_path)
    before = chunk_files(tmp_path)
    assert_same_estimates(run_study(store=tmp_path), unbroken)
    assert before.items() <= chunk_files(tmp_path).items()
    assert stored_replications(tmp_path) == list(range(100))
    assert_same_estimates(sj.load(tmp_path), unbroken)
    assert_same_estimates(run_study(replications=9, store=tmp_path), run_study(replications=9))


@pytest.mark.parametrize("kills", [5, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_kills_lose_nothing_and_repeat_nothing(start, tmp_path, kills):
    moments = random.Random(0)
    for kill in range(kills):
        before = chunk_files(tmp_path)
        process = start(replications=ENDLESS, chunk_size=moments.randint(1, 40), store=tmp_path)
        if kill % 5:
            wait_for_a_new_chunk(tmp_path, before, process)
        # Every fifth kill lands while the study is starting, and the rest among its writes.
        time.sleep(moments.uniform(0, 0.03 if kill % 5 else 0.5))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        assert before.items() <= chunk_files(tmp_path).items()
    total = max(stored_replications(tmp_path)) + 50
    resumed = run_study(replications=total, store=tmp_path)
    assert_same_estimates(resumed, run_study(replications=total))
    assert stored_replications(tmp_path) == list(range(total))


def test_a_running_store_loads_and_resumes_after_ctrl_c(start, tmp_path):
    process = start(replications=ENDLESS, chunk_size=10, store=tmp_path)
    wait_for_a_new_chunk(tmp_path, {}, process)
    running = sj.load(tmp_path)
    os.kill(process.pid, signal.SIGINT)
    process.join(60)
    assert process.exitcode == 1
    total = max(stored_replications(tmp_path)) + 50
    resumed = run_study(replications=total, store=tmp_path)
    assert_same_estimates(resumed, run_study(replications=total))
    assert len(running.estimates.merge(resumed.estimates)) == len(running.estimates) > 0


def test_two_processes_share_a_new_store(start, tmp_path):
    pair = [start(replications=ENDLESS, chunk_size=size, store=tmp_path) for size in (7, 11)]
    # Both have written once each size of chunk occurs.
    wait_until(lambda: {7, 11} <= {chunk_size(name) for name in chunk_files(tmp_path)}, *pair)
    for process in pair:
        process.kill()
        process.join()
    stored = stored_replications(tmp_path)
    assert len(stored) > len(set(stored))
    total = stored[-1] + 1
    whole = run_study(replications=total)
    assert_same_estimates(run_study(replications=total, store=tmp_path), whole)
    assert_same_estimates(sj.load(tmp_path), whole)


@pytest.mark.parametrize("kept", [0.0, 0.5, 0.99])
def test_a_truncated_chunk_is_noticed_and_recomputed(unbroken, tmp_path, kept):
    run_study(chunk_size=20, store=tmp_path)
    victim = sorted(tmp_path.glob("*.chunk"))[2]
    os.truncate(victim, int(kept * victim.stat().st_size))
    with pytest.warns(UserWarning, match=f"Skipped.*{victim.name}"):
        assert list(sj.load(tmp_path).designs.replications) == [80]
    with pytest.warns(UserWarning, match=f"Recomputing.*{victim.name}"):
        assert_same_estimates(run_study(chunk_size=7, store=tmp_path), unbroken)
    assert stored_replications(tmp_path) == list(range(100))


def test_a_full_disk_leaves_a_store_that_resumes(unbroken, tmp_path, monkeypatch):
    write = np.lib.format.write_array

    def until_full(*args, **kwargs):
        if len(chunk_files(tmp_path)) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(np.lib.format, "write_array", until_full)
        with pytest.raises(OSError, match="Run again to resume"):
            run_study(chunk_size=10, store=tmp_path)
    assert len(stored_replications(tmp_path)) == 30
    assert_same_estimates(run_study(store=tmp_path), unbroken)


def test_a_file_system_without_hard_links_will_do(unbroken, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    run_study(store=tmp_path)
    assert_same_estimates(sj.load(tmp_path), unbroken)


class Steeper(Spillover):
    def psi(self, p, theta, row):
        return 2 * super().psi(p, theta, row) - p / 2


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"seed": 1}, "seed: 0 in the store, 1 here"),
        ({"n": ROWS + 1}, r"designs\[0\].n: 50 in the store, 51 here"),
        ({"params": TRUTH | {"slope": 2}}, r"designs\[0\].params.slope: 1.0 in the store, 2.0"),
        ({"model": Spillover(poison=-2.0)}, "model.poison: -1.0 in the store, -2.0 here"),
        ({"model": Steeper()}, "model class: Spillover in the store, Steeper here"),
        ({"estimators": {"MLE": sj.SEES()}}, "MLE class: seesjax.MLE in the store, seesjax.SEES"),
        ({"estimators": {"exact": sj.MLE()}}, r"estimator names\[0\]: MLE in the store, exact"),
        ({"fixed": {"level": 0.5}}, "options.level.fixed"),
        ({"bounds": {"slope": (0, 9)}}, "options.slope.upper bound: inf in the store, 9.0 here"),
        ({"cov_type": "opg"}, "cov_type: hessian in the store, opg here"),
        ({"starts": 2}, "starts: 1 in the store, 2 here"),
        ({"covariates": {"x": [0.1, 0.2, 0.3]}}, "covariates"),
    ],
)
def test_another_study_is_refused_with_what_differs(changes, named, tmp_path):
    run_study(replications=5, store=tmp_path)
    before = chunk_files(tmp_path)
    with pytest.raises(ValueError, match=named):
        run_study(store=tmp_path, **changes)
    assert chunk_files(tmp_path) == before


def test_a_chunk_from_another_store_is_refused(tmp_path):
    run_study(replications=5, store=tmp_path / "a")
    run_study(replications=9, seed=1, store=tmp_path / "b")
    shutil.copy(next((tmp_path / "b").glob("*.chunk")), tmp_path / "a")
    with pytest.raises(ValueError, match="not written for this study"):
        sj.load(tmp_path / "a")


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    thesis = tmp_path / "thesis.tex"
    thesis.write_text("Chapter 1")
    with pytest.raises(FileExistsError, match="not a study's store"):
        run_study(store=tmp_path)
    with pytest.raises(NotADirectoryError, match="is a file"):
        run_study(store=thesis)
    with pytest.raises(FileNotFoundError, match="not a study's store"):
        sj.load(tmp_path)
    with pytest.raises(ValueError, match="not a file that seesjax saved"):
        sj.load(thesis)
    assert list(tmp_path.iterdir()) == [thesis]
    assert thesis.read_text() == "Chapter 1"


def test_a_saved_study_loads_without_its_model(unbroken, tmp_path):
    unbroken.save(tmp_path / "study.sees")
    loaded = sj.load(tmp_path / "study.sees")
    pd.testing.assert_frame_equal(loaded.estimates, unbroken.estimates, check_exact=True)
    assert str(loaded.summary()) == str(unbroken.summary())
    with pytest.raises(ValueError, match="does not hold its model"):
        loaded.sample(0)


def test_a_saved_study_that_lacks_a_part_is_corrupt(unbroken, tmp_path):
    unbroken.save(tmp_path / "study.sees")
    kind, meta, arrays = read_archive(tmp_path / "study.sees")
    del arrays["std_errors"]
    write_archive(tmp_path / "study.sees", kind, meta, arrays)
    with pytest.raises(CorruptFile, match="lacks 'std_errors'"):
        sj.load(tmp_path / "study.sees")
