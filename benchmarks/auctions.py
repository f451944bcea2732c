"""First-price auctions: accuracy, coverage, and speed against backward shooting in SciPy.

python -m benchmarks.auctions [accuracy] [coverage] [speed] [--replications 300] [--auctions 900]
"""

import argparse
import math
import sys
import time

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import seesjax as sj
from tests import families

KINDS, SUPPORT = ["weak", "strong"], (0.5, 2.6)
MODEL, TRUTH, LINEUP = (families.auction()[key] for key in ("model", "params", "covariates"))

# Each kind's power in F(v) = vᵏ, the numbers of bidders, the top bid and the revenue.
POWER_CASES = [
    ((1, 2), (1, 1), 0.578125, 0.4262907),
    ((1, 4), (1, 1), 0.6373759, 0.5054305),
    ((3, 1), (1, 2), 0.7416988, 0.6087753),
    ((1, 2), (3, 3), 0.8800491, 0.7917160),
    ((1, 2), (10, 10), 0.9659094, 0.9347426),
]
# The support, the numbers of bidders and the top bid.
LOGNORMAL = {"weak:mu": 0.0, "weak:sigma": 0.3, "strong:mu": 0.2, "strong:sigma": 0.3}
LOGNORMAL_CASES = [
    ((0.6, 2.0), (1, 2), 1.3465595),
    ((0.33, 3.7), (1, 2), 1.401757),
    ((0.33, 3.7), (3, 5), 1.761318),
]


class PowerAuction(sj.models.FirstPriceAuction):
    value_parameters = tuple(sj.Parameter(kind, 1.0, lower=0.05) for kind in KINDS)

    def cdf(self, values, theta):
        return values ** jnp.stack([theta[kind] for kind in KINDS])


def by_kind(numbers):
    return dict(zip(KINDS, numbers, strict=True))


def accuracy(_):
    errors, power = [], PowerAuction(kinds=KINDS, support=(0, 1))
    for powers, counts, top, revenue in POWER_CASES:
        found = power.performance(by_kind(powers), by_kind(counts))["estimate"].droplevel("mix")
        errors += [found["top_bid"] - top, found["revenue"] - revenue]
        print(f"Powers {powers}, {counts}: top bid {errors[-2]:+.0e}, revenue {errors[-1]:+.0e}")
    for support, counts, top in LOGNORMAL_CASES:
        model = sj.models.LogNormalAuction(kinds=KINDS, support=support)
        errors.append(model.bids(LOGNORMAL, by_kind(counts)).iloc[-1, 0] - top)
        print(f"Lognormal on {support}, {counts}: top bid {errors[-1]:+.0e}")
    return np.abs(errors).max() < 1e-5


def coverage(options):
    began = time.process_time()
    study = sj.monte_carlo(
        MODEL,
        TRUTH,
        n=options.auctions,
        covariates=LINEUP,
        estimators={"SEES": sj.SEES()},
        replications=options.replications,
    )
    summary = study.summary()
    print(summary, f"{time.process_time() - began:.0f} CPU seconds", sep="\n", end="\n\n")
    converged = summary["converged"].min() >= 0.99 * options.replications
    return converged and summary["coverage"].between(0.92, 0.97).all()


def shoot(theta, counts, top, dense=False):
    """Follow two kinds' inverse bids down from `top`. If it is too high, a value meets the bid."""
    (low, high), (first, second), rivals = SUPPORT, counts, sum(counts) - 1
    laws = [
        (mu, sigma, ndtr((math.log(low) - mu) / sigma))
        for mu, sigma in theta.reshape(2, 2).tolist()
    ]

    def slopes(bid, values):
        values = values.tolist()
        margins = [max(value - bid, 1e-12) for value in values]
        rivalry = (first / margins[0] + second / margins[1]) / rivals
        found = []
        for value, margin, (mu, sigma, floor) in zip(values, margins, laws, strict=True):
            value = min(max(value, low), 2 * high)
            z = (math.log(value) - mu) / sigma
            density = math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * sigma * value)
            found.append(
                (math.erfc(-z / math.sqrt(2)) / 2 - floor) / density * (rivalry - 1 / margin)
            )
        return found

    def meets(bid, values):
        return min(values) - bid - 1e-4

    meets.terminal = True
    settings = {"rtol": 1e-8, "atol": 1e-10, "events": meets, "dense_output": dense}
    return solve_ivp(slopes, (top, low + 2e-3), [high, high], "LSODA", **settings)


def inverse_bids(theta, counts):
    """The top bid by bisection, and the inverse bid functions."""
    below, above = SUPPORT[0] + 0.01, SUPPORT[1] - 0.01
    while above - below > 1e-10:
        middle = (below + above) / 2
        too_high = shoot(theta, counts, middle).status != 0
        below, above = (below, middle) if too_high else (middle, above)
    return below, shoot(theta, counts, below, dense=True).sol


def shooting_loglik(theta, data):
    """The same censored likelihood as the library's, with none of its code."""
    theta, total = np.asarray(theta, dtype=float), 0.0
    mu, sigma = theta.reshape(2, 2).T[..., None]
    strong = (data["kind"] == "strong").astype(int)
    numbers = [each.groupby(data["auction"]).transform("sum") for each in (1 - strong, strong)]
    floor, ceiling = (ndtr((math.log(end) - mu) / sigma) for end in SUPPORT)
    for counts, rows in data.groupby(numbers):
        bids, own = rows["bid"].to_numpy(), (strong[rows.index].to_numpy(), np.arange(len(rows)))
        lower, upper = np.sort(bids)[[math.ceil(len(bids) / 20), -1 - math.ceil(len(bids) / 10)]]
        top, inverse = inverse_bids(theta, counts)
        if top <= upper:
            return -1e6 * (1 + upper - top)
        values = inverse(np.clip(bids, lower, upper))
        margins = values - np.clip(bids, lower, upper)
        ranks = ((ndtr((np.log(values) - mu) / sigma) - floor) / (ceiling - floor))[own]
        growth = (np.array(counts) @ (1 / margins) / (sum(counts) - 1) - 1 / margins)[own]
        total += np.log(
            np.where(bids > upper, 1 - ranks, ranks * np.where(bids < lower, 1, growth))
        ).sum()
    return total


def shooting_estimate(data, root):
    """Scoring steps, with two favours: they start at the truth, and know the covariance's `root`.

    Shooting leaves noise of 0.003 in the log-likelihood, on which BFGS and short differences fail.
    """
    theta = np.array(list(TRUTH.values()))
    for steps in range(1, 20):
        ends = [[shooting_loglik(theta + h * x, data) for h in (0.5, -0.5)] for x in root.T]
        move = np.subtract(*np.transpose(ends))
        theta = theta + root @ move
        if np.linalg.norm(move) < 0.02:
            return theta, 2 * len(theta) * steps
    raise SystemExit("Shooting did not converge.")


def speed(options):
    data = sj.simulate(MODEL, TRUTH, options.auctions, covariates=LINEUP)
    seconds = []
    for _ in range(4):
        began = time.process_time()
        result = sj.fit(MODEL, data)
        seconds.append(time.process_time() - began)
    ours = np.median(seconds[1:])
    print(f"{len(data):,} bids. SEES: {seconds[0]:.0f} CPU seconds at first, and then {ours:.2f}")

    began = time.process_time()
    peer, evaluations = shooting_estimate(data, np.linalg.cholesky(result.cov))
    theirs = time.process_time() - began
    gap = np.abs((peer - result.params) / result.std_errors).max()
    print(f"Shooting: {theirs:.0f} CPU seconds and {evaluations} evaluations")
    print(f"SEES is {theirs / ours:.0f} times faster, and {gap:.3f} standard errors from it")
    return result.converged and gap < 0.02 and theirs > 50 * ours


def main():
    parts = {"accuracy": accuracy, "coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--auctions", type=int, default=900)
    options = parser.parse_args()
    passed = [parts[name](options) for name in options.parts or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
