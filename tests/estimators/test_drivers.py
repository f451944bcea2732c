"""A first fit compiles little, its two drivers agree, and it can be watched and stopped."""

import _thread
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import seesjax as sj
from seesjax import console
from seesjax._jax import kernels
from seesjax.fitting import drivers
from tests.cases import Regression, count_programs, regression_data
from tests.gallery.designs import DESIGNS

pytestmark = pytest.mark.as_users


@pytest.mark.parametrize(("name", "most"), [("Congestion", 3), ("Sorting", 4)])
def test_a_first_fit_with_its_summary_compiles_few_programs(name, most, monkeypatch):
    model, truth, rows, _ = DESIGNS[name]
    data, traces = sj.simulate(model, truth, rows), []

    class Edited(type(model)):
        def psi(self, *arguments):
            traces.append(1)
            return 1.001 * super().psi(*arguments)

    programs = count_programs(monkeypatch)
    assert "Distance to the MLE" in str(sj.fit(Edited(), data).summary())
    assert len(programs) <= most and len(traces) <= 9, (programs, len(traces))
    programs.clear()
    sj.fit(Edited(), data[5:], start=truth, cov_type="robust")
    assert set(programs) <= {"_faults"}


@pytest.mark.parametrize("name", ["Congestion", "Marriage"])
def test_repeats_are_fused_once_that_pays_and_give_the_same_answer(name, monkeypatch):
    model, truth, rows, _ = DESIGNS[name]
    data, programs = sj.simulate(model, truth, rows), count_programs(monkeypatch)
    monkeypatch.setattr(drivers, "_share_of_fusing", lambda usage: 0.5)
    host = sj.fit(model, data)
    sj.fit(model, data)
    assert "run" not in programs
    fused = sj.fit(model, data)
    assert programs[-1] == "run"
    np.testing.assert_allclose(fused.summary(), host.summary(), rtol=1e-8)
    np.testing.assert_allclose(
        fused.path.drop(columns="penalty"), host.path.drop(columns="penalty"), rtol=1e-6
    )


def test_the_progress_line_names_the_attempt_omega_and_the_step(capsys, monkeypatch):
    run = kernels._run
    monkeypatch.setattr(console, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(kernels, "_run", lambda *args: time.sleep(0.03) or run(*args))

    class Unseen(Regression):
        def loglik(self, p, theta, row):
            return 1.0625 * super().loglik(p, theta, row)

    sj.fit(Unseen(), regression_data(), progress=True)
    shown = capsys.readouterr().err
    assert all(x in shown for x in ("nested algorithm on Table()", "compiling", "omega", "step 1"))


def test_ctrl_c_stops_a_fit_at_its_next_step_and_the_next_fit_is_right(monkeypatch):
    expected, calls, run = sj.fit(Regression(), regression_data()).params, [], kernels._run

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 9:
            _thread.interrupt_main()
        return run(*arguments)

    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        count_programs(patch)
        patch.setattr(kernels, "_run", interrupted)
        sj.fit(Regression(), regression_data())
    signal.signal(signal.SIGINT, handler)
    assert len(calls) == 9
    np.testing.assert_allclose(sj.fit(Regression(), regression_data()).params, expected)


SCRIPT = """
import signal, sys, threading, seesjax as sj
from seesjax._jax import compiling
from tests.cases import Regression, regression_data
signal.signal(signal.SIGINT, signal.default_int_handler)
usual = compiling.within_map_limit
def soon(program):
    if program.__name__ == "_expansions":
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
        compiling.within_map_limit = usual
    return usual(program)
compiling.within_map_limit = soon
try:
    while True:
        sj.fit(Regression(), regression_data(), progress=True)
except KeyboardInterrupt:
    sys.exit(7)
"""


def test_the_process_exits_cleanly_after_ctrl_c_during_a_compile():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, timeout=120)
    assert done.returncode == 7, done.stderr


def test_a_damaged_entry_in_the_cache_is_replaced(tmp_path):
    script = (
        "import jax, seesjax as sj; sj.enable_cache('cache');"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "print(jax.jit(lambda x: x * 3)(2.0))"
    )

    def run():
        one_device = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
        command = [sys.executable, "-W", "error", "-c", script]
        assert float(subprocess.check_output(command, cwd=tmp_path, env=one_device)) == 6

    run()
    (entry,) = tmp_path.glob("cache/jit__lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    run()
    assert entry.stat().st_size > 100


def test_the_plain_path_gives_the_same_answers(monkeypatch):
    def answers():
        estimator = sj.SEES(sieve=sj.sieves.BSpline(8))
        study = sj.monte_carlo(model, {"theta": 1.0}, n=5000, estimators=estimator, replications=2)
        return *study.estimates.estimate, *sj.fit(model, study.sample(0), estimator).params

    model = sj.models.Monopoly()
    usual, programs = answers(), count_programs(monkeypatch)
    monkeypatch.setenv("SEESJAX_PLAIN", "lifting,barriers,options")
    np.testing.assert_allclose(answers(), usual, rtol=1e-7)
    assert "run_batches" in programs
