"""Show that a long fit is alive, and let Ctrl-C stop it.

XLA never looks for signals. So programs compile and run on a second thread while the main one
waits, and a loop whose steps are costly asks the host before each whether to go on.
"""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from seesjax._jax.rewriting import with_equations, with_inner
from seesjax.console import progress_bar

# A step that computes this many numbers takes a hundred times as long as asking.
_COSTLY = 2e7
_TICK_SECONDS, _QUIET_SECONDS = 0.2, 3.0


class _Run(threading.Thread):
    """One call. Only the main thread starts them, and one at a time, so loops know whom to ask."""

    latest: "_Run | None" = None

    def __init__(self, call: Callable[[], Any]) -> None:
        super().__init__(daemon=True)
        self.call, self.device = call, jax.config.jax_default_device  # type: ignore[attr-defined]
        self.done, self.abandoned, self.steps = threading.Event(), False, 0
        self.result: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            with jax.default_device(self.device), jax.enable_x64(True):
                self.result = jax.block_until_ready(self.call())
        except BaseException as error:
            self.error = error
        finally:
            self.done.set()


class Watch:
    """The progress of one fit."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def begin(self, label: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(f"Fitting by {label}", refresh=False)

    def run(self, call: Callable[[], Any]) -> Any:
        if _Run.latest is not None:
            self._wait(_Run.latest)
        run = _Run(call)
        try:
            run.start()
            _Run.latest = run
            self._wait(run)
        except BaseException:
            run.abandoned = True
            raise
        _Run.latest = None
        if run.error is not None:
            raise run.error
        return run.result

    def _wait(self, run: _Run) -> None:
        while not run.done.wait(_TICK_SECONDS):
            if self._bar is not None:
                self._bar.set_postfix_str(f"{run.steps} steps" if run.steps else "", refresh=False)
                self._bar.update()


watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def watching(progress: bool | None) -> Iterator[None]:
    """Watch the programs that run in this block."""
    line = {"bar_format": "{desc}: {elapsed}{postfix}", "leave": False}
    with progress_bar(progress, _QUIET_SECONDS, **line) as bar:
        # Only the main thread gets signals, and a mesh holds in its own thread alone.
        plain = threading.current_thread() is threading.main_thread()
        token = watch.set(Watch(bar) if plain and jax.sharding.get_mesh().empty else None)
        try:
            yield
        finally:
            watch.reset(token)


def stoppable(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The program with its costly loops asking whether to go on, or itself if it has none."""
    # Asking would keep the program out of the persistent cache, and stall an accelerator.
    if jax.config.jax_compilation_cache_dir or jax.default_backend() != "cpu":  # type: ignore[attr-defined]
        return jaxpr

    @functools.cache
    def work(jaxpr: core.Jaxpr) -> int:
        results = (var.aval for equation in jaxpr.eqns for var in equation.outvars)
        inner = (each for e in jaxpr.eqns for each in core.jaxprs_in_params(e.params))
        return sum(math.prod(getattr(x, "shape", ())) for x in results) + sum(map(work, inner))

    def rewrite(jaxpr: core.Jaxpr) -> core.Jaxpr:
        return jaxpr if work(jaxpr) < _COSTLY else with_equations(jaxpr, list(map(ask, jaxpr.eqns)))

    def ask(equation: core.JaxprEqn) -> core.JaxprEqn:
        equation = with_inner(equation, rewrite)
        params = equation.params
        if equation.primitive.name != "while" or work(params["body_jaxpr"].jaxpr) < _COSTLY:
            return equation
        return equation.replace(params=params | {"cond_jaxpr": _asking(params["cond_jaxpr"])})

    return rewrite(jaxpr)


def _asking(condition: core.ClosedJaxpr) -> core.ClosedJaxpr:
    def go_on(unfinished: Any) -> Any:
        run = _Run.latest
        if run is not None:
            run.steps += 1
        return np.asarray(unfinished) & (run is None or not run.abandoned)

    def asked(*state: Any) -> list[Any]:
        (unfinished,) = core.jaxpr_as_fun(condition)(*state)
        return [jax.pure_callback(go_on, jax.ShapeDtypeStruct(unfinished.shape, bool), unfinished)]

    return jax.make_jaxpr(asked)(*condition.in_avals)
