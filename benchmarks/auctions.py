"""First-price auctions: accuracy, coverage and speed, against bids and estimates made by SciPy.

python -m benchmarks.auctions [PART ...] [--replications 200] [--auctions 900]
"""

import argparse
import collections
import functools
import math
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.special import ndtr

import seesjax as sj
from tests import families

KINDS, SUPPORT = ["weak", "strong"], (0.5, 2.6)
MODEL, TRUTH, LINEUP = (families.auction()[key] for key in ("model", "params", "covariates"))
WITH_FACTOR = sj.models.LogNormalAuction(kinds=KINDS, support=SUPPORT, heterogeneity=True)
WIDE = (0.4, 2.5)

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


def equal_bidders(count, *, sigma=0.2, factor=0.0, reserves=None, step=0.0, **options):
    """Bids in closed form, for log values with median 0 on `WIDE` and 2 to 6 potential bidders.

    `reserves` is the range of uniform reserves. With `entrants_known`, all bidders meet them.
    """
    rng, sign = np.random.default_rng(options.get("seed", 0)), options.get("sign", 1)
    grid, auctions = np.geomspace(*WIDE, 4001)[::sign], []
    cdf = options.get("cdf", ndtr)(np.log(grid) / sigma)
    cdf = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
    for number, bidders in enumerate(np.resize([2, 3, 4, 6], count)):
        scale = np.exp(factor * rng.normal())
        reserve = scale * grid[0] if reserves is None else rng.uniform(*reserves)
        first = min(np.searchsorted(sign * grid, sign * reserve / scale), len(grid) - 2)
        values, ranks = grid[first:], cdf[first:]
        if options.get("entrants_known"):
            ranks = (ranks - ranks[0]) / (1 - ranks[0])
        winning = np.maximum(ranks ** (bidders - 1), 1e-300)
        bids = values - cumulative_trapezoid(winning, values, initial=0) / winning
        drawn = rng.uniform(size=bidders)
        for rank in drawn[drawn > ranks[0]]:
            bid, value = (scale * np.interp(rank, ranks, x) for x in (bids, values))
            bid = np.round(bid / step) * step if step else bid
            auctions.append((number, bid, value, bidders, reserve, scale))
    return pd.DataFrame(
        auctions, columns=["auction", "bid", "value", "bidders", "reserve", "factor"]
    )


BINDING = {"reserve": "reserve", "potential": "bidders"}
# The arguments of `equal_bidders`, and those of the model.
DESIGNS = {
    "factor": ({"factor": 0.3}, {"heterogeneity": True}),
    "rounded": ({"step": 0.1}, {}),
    "coarsely rounded": ({"step": 0.25}, {}),
    "reserve": ({"reserves": (0.8, 1.1)}, BINDING),
    "ceiling": (
        {"reserves": (1.0, 1.3), "sign": -1, "entrants_known": True},
        {"reserve": "reserve", "winner": "lowest"},
    ),
    "all at once": (
        {"factor": 0.2, "reserves": (1.0, 1.3), "step": 0.05, "sign": -1},
        BINDING | {"heterogeneity": True, "winner": "lowest"},
    ),
}


def recover(name, count, support=WIDE):
    """A design's fit, and how many standard errors each estimate is from the truth."""
    design, arguments = DESIGNS[name]
    model = sj.models.LogNormalAuction(support=support, **arguments)
    result = sj.fit(model, equal_bidders(count, **design))
    truth = pd.Series({"mu": 0.0, "sigma": 0.2, "heterogeneity": design.get("factor")})
    return result, (result.params - truth[result.params.index]) / result.std_errors


def recovery(options):
    passed = True
    for name in DESIGNS:
        result, errors = recover(name, options.auctions)
        print(f"{name}: {result.params.round(4).to_dict()}, off by {errors.round(2).tolist()}")
        passed &= result.converged and errors.abs().max() < 3
    return passed


@functools.cache
def true_curves(counts):
    """For each kind, its values and their bids.

    Shooting drifts off near the lowest value. There the margin is that against rivals who bid
    alike, scaled to meet the shot curve.
    """
    theta, curves = np.array(list(TRUTH.values())), []
    top, inverse = inverse_bids(theta, counts)
    bids = top - (top - 0.66) * np.linspace(1, 0, 4000) ** 2
    for kind, values in enumerate(inverse(bids)):
        low = np.linspace(SUPPORT[0], values[0], 500)
        cdfs = ndtr((np.log(low) - theta[::2, None]) / theta[1::2, None])
        rivals = np.subtract(counts, np.arange(2) == kind)[:, None]
        winning = np.prod((cdfs - cdfs[:, :1]) ** rivals, axis=0)
        margins = cumulative_trapezoid(winning, low, initial=0) / np.maximum(winning, 1e-300)
        margins *= (values[0] - bids[0]) / margins[-1]
        curves.append((np.r_[low, values], np.r_[low - margins, bids]))
    return curves


def unequal_bidders(count, seed):
    """Bids at `TRUTH` by shooting, times a factor whose logarithm has standard deviation 0.3."""
    theta, rng, parts = np.array(list(TRUTH.values())), np.random.default_rng(seed), []
    for place, counts in enumerate([(1, 1), (3, 1), (2, 3)]):
        auctions = np.arange(place, count, 3)
        factors = np.exp(0.3 * rng.normal(size=len(auctions)))
        for kind in np.repeat([0, 1], counts):
            values, bids = true_curves(counts)[kind]
            cdf = ndtr((np.log(values) - theta[2 * kind]) / theta[2 * kind + 1])
            drawn = np.interp(rng.uniform(cdf[0], cdf[-1], len(auctions)), cdf, bids) * factors
            parts.append(pd.DataFrame({"auction": auctions, "kind": KINDS[kind], "bid": drawn}))
    return pd.concat(parts, ignore_index=True)


def factor_coverage(options):
    truth, errors = pd.Series(TRUTH | {"heterogeneity": 0.3}), []
    for seed in range(options.replications):
        result = sj.fit(WITH_FACTOR, unequal_bidders(options.auctions, seed))
        errors.append((result.params - truth) / result.std_errors if result.converged else None)
    errors = pd.DataFrame([each for each in errors if each is not None])
    covered = (errors.abs() < 1.96).sum() / options.replications
    print(f"{len(errors)} of {options.replications} fits converged. Errors, in standard errors:")
    print(pd.DataFrame({"mean": errors.mean(), "spread": errors.std(), "coverage": covered}))
    return covered.between(0.91, 0.98).all()


def factor_speed(options):
    """Each fit is to a new sample, since the number of steps differs from one to the next."""
    count, seconds = options.auctions, collections.defaultdict(list)
    for seed in range(4):
        cases = {
            "plain": (MODEL, sj.simulate(MODEL, TRUTH, count, covariates=LINEUP, seed=seed)),
            "factor": (WITH_FACTOR, unequal_bidders(count, seed)),
            "larger": (WITH_FACTOR, unequal_bidders(10 * count, seed)),
        }
        for name, (model, data) in cases.items():
            began = time.process_time()
            assert sj.fit(model, data).converged
            seconds[name].append(time.process_time() - began)
    plain, factor, larger = (np.median(each[1:]) for each in seconds.values())
    print(f"Repeated fits: {plain:.2f} CPU seconds, {factor:.2f} with a factor, {larger:.2f} with")
    print(f"ten times the auctions. The ratios: {factor / plain:.1f} and {larger / factor:.1f}")
    return factor <= 5 * plain and larger <= 11 * factor


def main():
    every = accuracy, recovery, coverage, factor_coverage, speed, factor_speed
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--auctions", type=int, default=900)
    options = parser.parse_args()
    passed = [parts[name](options) for name in options.parts or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
