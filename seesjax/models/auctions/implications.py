"""What an auction's parameters imply: bid functions, values behind bids, revenue, inefficiency."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax import ModelError
from seesjax.extend import (
    Data,
    Frame,
    Function,
    Row,
    Theta,
    compiled,
    equilibrium,
    import_extra,
    theta_vector,
)
from seesjax.models.auctions.bidders import Mix
from seesjax.models.auctions.curve import Curve, integral, invert, with_slope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

_EXPECTATIONS = ("revenue", "second_price", "advantage", "inefficiency", "markup", "top_bid")
SHARES = ("inefficiency", "markup")
"""The expectations that are not sums of money."""
_NODES = 160
_VALUES = 501
_BATCH = 1024


def bids(model: "Auction", fitted: Any, mix: Mix, values: Any) -> pd.DataFrame:
    model, theta = _settled(model, fitted)
    counts, (low, high) = model.bidders.counts([mix]), model.support
    spaced = np.geomspace if low > 0 else np.linspace
    values = spaced(low, high, _VALUES) if values is None else np.ravel(values).astype(float)
    if not np.all((low <= values) & (values <= high)):
        raise ValueError(f"`values` must lie in the support, {low:.15g} to {high:.15g}.")
    table = _at(_with_mixes(model, counts), theta, _bids, values)
    frame = pd.DataFrame(table, pd.Index(values, name="value"), list(model.bidders.labels))
    return frame.loc[:, counts[0] > 0]


def plot_bids(model: "Auction", fitted: Any, mix: Mix) -> "Figure":
    table, bidders = bids(model, fitted, mix, None), _settled(model, fitted)[0].bidders
    figure, axes = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    table.plot(ax=axes)
    limits, name = axes.get_ylim(), "value" if model.winner == "highest" else "cost"
    axes.plot(table.index, table.index, ":", color="grey", label=f"bid = {name}")
    title = f"Equilibrium bids: {bidders.describe(bidders.counts([mix])[0])}"
    axes.set(xlabel=name, ylabel="bid", ylim=limits, title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def values(model: "Auction", fitted: Any, data: Any) -> pd.DataFrame:
    model, theta = _settled(model, fitted)
    if data is None and not _is_result(fitted):
        raise TypeError("With values of the parameters, and no fit, `data` must be given.")
    frame = Frame(fitted.data if data is None else data)
    paid, errors = frame.numeric(model.bidders.bid), None
    if _is_result(fitted):
        table = fitted.derive(_implied, data, index=pd.RangeIndex(frame.n_rows))
        found = {name: table.loc[name, "estimate"].to_numpy() for name in ("value", "quantile")}
        errors = table.loc["value", "std_error"].to_numpy()
    else:
        model = model.bind(frame)
        rows = model.encode_covariates(frame) | model.encode_outcomes(frame)
        found = _at(model, theta, _implied, rows)
    columns = {"value": found["value"], "markup": np.abs(found["value"] / paid - 1)}
    if errors is not None:
        columns |= {"value_std_error": errors, "markup_std_error": errors / paid}
    implied = pd.DataFrame(columns, index=frame.index)
    implied[np.isin(found["quantile"], (0, 1))] = np.nan
    return implied.assign(quantile=found["quantile"])


def performance(model: "Auction", fitted: Any, mixes: Sequence[Mix]) -> pd.DataFrame:
    model, theta = _settled(model, fitted)
    counts = model.bidders.counts(mixes) if mixes else np.asarray(model.groups()["counts"])
    index = pd.Index([model.bidders.describe(each) for each in counts], name="mix")
    if _is_result(fitted):
        return fitted.derive(_in_other_mixes, args=(counts,), index=index)
    found = _at(_with_mixes(model, counts), theta, _compared)
    table = pd.DataFrame(found, index)[
        [each for each in (*_EXPECTATIONS, "change") if each in found]
    ]
    return table.rename_axis(columns="quantity").unstack().to_frame("estimate")


def expectations(model: "Auction", theta: Theta, p: Function) -> dict[str, Array]:
    """What to expect of an auction with each of the model's mixes."""
    mixes = jnp.arange(len(model.bidders.mixes))
    found = jax.vmap(lambda mix: _expect(model.curve(p.of({"mix": mix}), theta)))(mixes)
    return dict(zip(_EXPECTATIONS, found, strict=True))


def _expect(curve: Curve) -> tuple[Array, ...]:
    counts, value, ranks = curve.mix.counts, curve.mix.support.value, curve.mix.ranks
    rivals = jnp.maximum(counts[None] - jnp.eye(len(counts)), 0)

    def beating(chances: Array) -> Array:
        """For each kind, the chance that all its rivals fall below, from that of each one."""
        return jnp.exp(jnp.sum(rivals * jnp.log(jnp.maximum(chances, 1e-300)), axis=1))

    def densities(t: Array) -> Array:
        point, slope = with_slope(curve.at, t)
        winning = counts * slope.ranks * beating(point.ranks[None])
        # The winner also has the best value if each rival's is below both its own and theirs.
        lesser = jax.vmap(ranks)(jnp.minimum(point.values[:, None], point.values[None]))
        efficient = counts * slope.ranks @ beating(lesser)
        below = ranks(t)
        at_most_one_above = beating(below[None]) @ (counts * (1 - below + below / counts.sum()))
        return jnp.stack(
            [
                value(point.bid) * winning.sum(),
                value(point.values) @ winning,
                at_most_one_above * with_slope(value, t)[1],
                winning.sum() - efficient,
            ]
        )

    revenue, worth, shortfall, inefficiency = integral(densities, _NODES)
    second_price, top = value(1.0) - shortfall, value(curve.bid(jnp.ones(())))
    markup = jnp.abs(worth / revenue - 1)
    return revenue, second_price, revenue - second_price, inefficiency, markup, top


def _compared(model: "Auction", theta: Theta, p: Function) -> dict[str, Array]:
    found = expectations(model, theta, p)
    revenue = found["revenue"]
    return found | {"change": revenue - revenue[0]} if len(revenue) > 1 else found


def _in_other_mixes(model: "Auction", theta: Theta, _: Any, __: Data, counts: Array) -> Any:
    model = _with_mixes(model, counts)
    return _compared(model, theta, equilibrium(model, theta.vector)[0])


def _bids(model: "Auction", theta: Theta, p: Function, values: Array) -> Array:
    curve = model.curve(p.of({"mix": jnp.int64(0)}), theta)
    support, kinds = curve.mix.support, jnp.arange(len(curve.mix.counts))

    def bid(position: Array, kind: Array) -> Array:
        t = invert(lambda t: curve.at(t).values[kind], position)
        return support.value(curve.bid(jnp.where(position < 1 - 1e-12, t, 1.0)))

    positions = support.position(jnp.log(values))
    return jax.vmap(lambda position: jax.vmap(bid, (None, 0))(position, kinds))(positions)


def _implied(model: "Auction", theta: Theta, p: Function, data: Data) -> dict[str, Array]:
    def implied(row: Row) -> dict[str, Array]:
        curve, log_scale = model.curve(p.of(row), theta), model.log_scale(theta, row)
        support, top = curve.mix.support, curve.bid(jnp.ones(()))
        position = support.position(row["log_bid"] - log_scale)
        inside = (position > 0) & (position < top)
        target = jnp.where(inside, position, top / 2)
        t = invert(curve.bid, target)
        # A step that goes nowhere, and carries the derivative.
        bid, slope = with_slope(curve.bid, t)
        point = curve.at(t + (target - bid - lax.stop_gradient(target - bid)) / slope)
        rank = jnp.where(inside, jnp.clip(point.ranks[row["kind"]], 1e-15, 1 - 1e-15), position > 0)
        return {
            "value": support.value(point.values[row["kind"]]) * jnp.exp(log_scale),
            "quantile": rank if model.winner == "highest" else 1 - rank,
        }

    return lax.map(implied, data, batch_size=_BATCH)


def _with_mixes(model: "Auction", counts: Any) -> "Auction":
    return model.having(bidders=dataclasses.replace(model.bidders, mixes=counts), censoring=None)


def _is_result(fitted: Any) -> bool:
    return hasattr(type(fitted), "derive")


def _settled(model: "Auction", fitted: Any) -> tuple["Auction", np.ndarray]:
    """The model as a fit left it, and θ."""
    if not _is_result(fitted):
        return model, theta_vector(model, fitted)
    if not fitted.converged:
        raise ValueError(f"The fit did not converge, so it implies nothing; {fitted.status}")
    return fitted.model, theta_vector(fitted.model, fitted.params)


def _at(model: "Auction", theta: np.ndarray, function: Callable[..., Any], *args: Any) -> Any:
    """`function` at the equilibrium, where θ is known."""
    values, found = jax.tree.map(np.array, _solved(model, theta, function, args))
    if not found:
        params = dict(zip(model.names, theta.tolist(), strict=True))
        raise ModelError(
            f"No accurate equilibrium was found at {params}. "
            "A support that reaches far beyond some kind's values is the usual cause."
        )
    return values


@compiled
def _solved(model: "Auction", theta: Array, function: Callable[..., Any], args: Any) -> Any:
    p, found = equilibrium(model, theta)
    return function(model, Theta(theta, model.names), p, *args), found
