"""Ordinary research models, with no hints, beside the NumPy that their authors would write.

    python -m benchmarks.research [numpy | firsts | large | moments ...]

Times are CPU seconds, from one run. A repeated fit is the quickest of three.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np
from scipy import optimize

import seesjax as sj
from tests.gallery import research
from tests.test_docs import ROOT, blocks


def timed(call, runs=3):
    seconds = []
    for _ in range(runs):
        began = time.process_time()
        value = call()
        seconds.append(time.process_time() - began)
    return min(seconds), value


def fit(case, *estimator):
    result = sj.fit(case.model, case.data, *estimator, **case.options)
    assert result.converged
    return result


def numpy():
    for name, make in research.CASES.items():
        case = make()
        (theirs, _), (ours, result) = timed(case.reference), timed(lambda c=case: fit(c), 4)
        gap = case.gap(result)
        print(f"{name}: {ours:.3f} s, NumPy {theirs:.3f} s, {gap:.1e} standard errors apart")
    case = research.network()
    path = timed(lambda: fit(case, sj.SEES(omega=sj.OmegaPath())))[0]
    print(f"network on a path of omega: {path:.3f} s, NumPy {timed(case.reference)[0]:.3f} s")


def alone(name, estimator, *size):
    """In a process of its own: the first fit, a repeated one, and the peak in GB."""
    case = research.CASES[name](*map(int, size))
    exact = sj.MLE() if case.model.defines("loglik") else sj.GMM()
    # A continuous state has no exact estimator, and the approximate MLE is the nearest to one.
    exact = sj.AMLE() if isinstance(case.model, sj.ContinuousModel) else exact
    chosen = [exact] if estimator == "exact" else []
    times = [timed(lambda: fit(case, *chosen), runs)[0] for runs in (1, 2)]
    print(json.dumps([*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))


def apart(*arguments):
    command = [sys.executable, "-m", "benchmarks.research", "alone", *arguments]
    return json.loads(subprocess.check_output(command))


def firsts():
    for name in research.CASES:
        default, exact = (apart(name, each)[0] for each in ("default", "exact"))
        print(f"{name}: first default fit {default:.1f} s, first exact fit {exact:.1f} s")


def large():
    for people in ("20000", "200000"):
        first, again, peak = apart("network", "default", people)
        print(f"network of {people}: {first:.1f} s, then {again:.2f} s, in {peak:.2f} GB")


def moments():
    """The tutorial's model. NumPy solves it by backward induction, on its own fixed draws."""
    page = {"__name__": "tutorial"}
    exec(blocks(ROOT / "docs" / "simulated-moments.md")[0][2], page)
    model, households, luck, savings = (
        page[x] for x in ("Saving", "households", "LUCK", "SAVINGS")
    )
    observed, earnings = households[list(model.outcomes)].to_numpy(), np.array(model().earnings())
    income = earnings[:39, None] * np.random.default_rng(0).choice(luck, (39, 10_000))
    root = np.linalg.cholesky(np.linalg.inv(np.cov(observed.T))).T

    def misses(theta):
        rules, saved, means = [np.array([[0.0, 100.0]] * 2)], 0.0, []
        for pay in earnings[:0:-1]:
            later = np.interp(1.03 * savings[:, None] + pay * luck, *rules[-1])
            now = (theta[1] * 1.03 * np.mean(later ** -theta[0], axis=1)) ** (-1 / theta[0])
            rules.append(np.pad([savings + now, now], ((0, 0), (1, 0))))
        for rule, pay in zip(rules[:0:-1], income, strict=True):
            spent = np.interp(cash := 1.03 * saved + pay, *rule)
            saved = cash - spent
            means.append(spent.mean())
        return root @ (observed.mean(axis=0) - means[1::5])

    limits = [0.2, 0.5], [10, 1.1]
    theirs, found = timed(lambda: optimize.least_squares(misses, [1.5, 0.93], bounds=limits).x)
    ours, result = timed(lambda: sj.fit(model(), households))
    print(f"simulated moments: {ours:.3f} s, SciPy {theirs:.3f} s; {result.params.values}, {found}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        alone(*sys.argv[2:])
    else:
        for section in sys.argv[1:] or ["numpy", "firsts", "large", "moments"]:
            globals()[section]()
