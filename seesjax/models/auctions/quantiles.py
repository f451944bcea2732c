"""Where each bid lies among those that the model predicts. In a right model that is uniform."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import UNIT, Data, Row, Theta, kernel
from seesjax.models.auctions.factor import given_factor
from seesjax.models.auctions.likelihood import rounding_interval, staying_out
from seesjax.models.auctions.solving import Sample
from seesjax.models.auctions.table import BidTable

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction as Auction

_NODES = 256
# One size of batch serves every sample, so nothing is compiled anew.
_BATCH = 1024
# A rival's bid that is impossible at some factor has this log-likelihood there.
_IMPOSSIBLE = -30.0


class Quantiles(NamedTuple):
    """Given what is known of the auction `alone`, and given the rivals' bids too.

    The two differ only under a factor. Each is NaN in a row that has no bid.
    """

    alone: np.ndarray
    given_rivals: np.ndarray | None


def quantiles(sample: Sample, table: BidTable) -> Quantiles:
    model, count = sample.model, sample.frame.n_rows
    # A rounded bid has a whole range of quantiles, so such bids are spread evenly over theirs.
    rows: Data = sample.rows | {"within_step": np.random.default_rng(0).uniform(size=count)}
    parts = []
    for start in range(0, count, _BATCH):
        picks = np.minimum(np.arange(start, start + _BATCH), count - 1)
        batch = {name: column[picks] for name, column in rows.items()}
        parts.append(_at_each_factor(model, sample.theta, table, batch))
    ranks, chances, terms = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))

    def average(weights: np.ndarray) -> np.ndarray:
        mean = np.sum(weights * ranks, axis=1, dtype=float) / np.sum(weights, axis=1, dtype=float)
        return np.where(sample.made, np.clip(mean if model.sign > 0 else 1 - mean, 0, 1), np.nan)

    if model.factor is None:
        return Quantiles(average(chances), None)
    totals = np.zeros_like(terms)
    np.add.at(totals, rows[UNIT], terms)
    rivals = totals[rows[UNIT]] - terms + np.log(np.maximum(chances, 1e-37))
    return Quantiles(average(chances), average(np.exp(rivals - rivals.max(axis=1, keepdims=True))))


@kernel
def _at_each_factor(
    model: "Auction", vector: Any, table: BidTable, rows: Data
) -> tuple[Array, ...]:
    """By row and factor: its rank, the chance of that factor and a bid, and its log-likelihood."""
    theta = Theta(vector, model.names)

    def given(row: Row, log_factor: Array, chance: Array) -> tuple[Array, ...]:
        shift, kind = model.log_scale(theta, row) + log_factor, row["kind"]
        offers = table.at(row["mix"], floor := model.floor(row, shift))
        if "step" in row:
            shares = offers.share(rounding_interval(row, model.sign) - shift)
            low, high = jax.vmap(offers.cdf, (None, 0))(kind, shares)
            rank, possible = low + row["within_step"] * (high - low), jnp.array(True)
        else:
            share = offers.share(row["log_bid"] - shift)
            rank, possible = offers.cdf(kind, share), (share > 0) & (share < 1)
        if floor is not None and model.bidders.potential:
            chance = chance * (1 - staying_out(model, theta, floor)[kind])
            possible |= row["made"] == 0
        if model.factor is None:
            return rank, chance, chance
        term = given_factor(model, table, theta, row, shift) + row.get("made", 1) * row["log_bid"]
        term = jnp.where(possible, jnp.maximum(term, _IMPOSSIBLE), _IMPOSSIBLE)
        return tuple(x.astype(np.float32) for x in (rank, chance, term))

    nodes = (
        (jnp.zeros(1), jnp.ones(1)) if model.factor is None else model.factor.grid(theta, _NODES)
    )
    return jax.vmap(lambda row: jax.vmap(given, (None, 0, 0))(row, *nodes))(rows)
