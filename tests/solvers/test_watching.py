import _thread
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax._jax import watching
from seesjax._jax.compiling import compiled
from tests.cases import Regression, regression_data


@compiled
def count_to(end):
    return jax.lax.while_loop(lambda k: k < end, lambda k: k + 1, jnp.float64(0))


@pytest.fixture
def no_cache():
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_stops_a_long_loop_and_the_next_call_is_right(monkeypatch, no_cache, ctrl_c):
    monkeypatch.setattr(watching, "_COSTLY", 1)
    with watching.watching(False):
        assert count_to(np.array(3.0)) == 3
        threading.Timer(0.3, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt):
            count_to(np.array(1e7))
        # This waits for the abandoned call, so it would hang if that ran on.
        assert count_to(np.array(5.0)) == 5


def test_progress_names_the_attempt(capsys, monkeypatch):
    monkeypatch.setattr(watching, "_TICK_SECONDS", 0.01)

    class Unseen(Regression):
        def loglik(self, p, theta, row):
            return 1.0625 * super().loglik(p, theta, row)

    sj.fit(Unseen(), regression_data(), sj.MLE(), progress=True)
    assert "Fitting by MLE" in capsys.readouterr().err
