"""From a frame of bids to the checked arrays of an auction model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from seesjax import DataError
from seesjax.extend import Data, Frame, require_full_rank
from seesjax.models.auctions.rounding import find_steps

if TYPE_CHECKING:
    from seesjax.models.auctions.first_price import FirstPriceAuction

# A bid at the reserve is moved this share inside it, since its density there can be infinite.
_INSIDE_RESERVE = 1e-6
# If more of the bids are beyond the reserve, it is no reserve.
_MOST_BEYOND = 0.1


def covariates(model: "FirstPriceAuction", frame: Frame) -> Data:
    bidders, (kinds, counts) = model.bidders, model.bidders.read(frame)
    design = model.scale.matrix(frame)
    advice = "`scale` describes the auction. Bidders who differ must differ in kind."
    bidders.require_constant(frame, design, model.scale.names, advice)
    design = design if model.centre is None else design - model.centre
    data = {"mix": bidders.positions(frame, counts), "kind": kinds, "scale": design}
    if model.reserve is not None:
        data["log_reserve"] = _log_reserves(model, frame)
    if bidders.potential:
        data["unlisted"] = bidders.unlisted(frame, kinds, counts)
    if model.rounding:
        data["step"] = bidders.positive(frame, model.rounding, "rounding step")
    return data


def outcomes(model: "FirstPriceAuction", frame: Frame) -> Data:
    log_bids, data = model.bidders.log_bids(frame), {}
    made = np.isfinite(log_bids)
    if model.bidders.potential:
        data["made"] = made * 1.0
    if model.rounding is None:
        steps = find_steps(np.exp(log_bids[made]), frame.labels(model.unit_column)[made])
        if steps is not None:
            data["step"] = np.full(frame.n_rows, steps.max())
            data["step"][made] = steps
    if model.reserve is None:
        return data | {"log_bid": log_bids}
    steps = model.bidders.positive(frame, model.rounding, "step") if model.rounding else None
    return data | {"log_bid": _meeting_reserve(model, frame, log_bids, data.get("step", steps))}


def check(model: "FirstPriceAuction", data: Data, free: np.ndarray) -> None:
    made = data.get("made", np.ones(len(data["mix"]))) > 0
    (low, high), bids, design = model.support, np.exp(data["log_bid"][made]), data["scale"][made]
    outside = np.mean((bids < low) | (bids > high))
    if not design.size and outside > (model.censored if model.factor is None else 0.9):
        raise DataError(
            f"{outside:.0%} of the bids lie outside the support, {low:.6g} to {high:.6g}, "
            f"where no bidder would bid. They run from {bids.min():.6g} to {bids.max():.6g}."
        )
    if np.ptp(bids) == 0:
        raise DataError(f"Every bid is {bids[0]:.15g}, so the bids say nothing of the values.")
    estimated = free[len(free) - design.shape[1] :]
    if estimated.any():
        names = [name for name, each in zip(model.scale.names, estimated, strict=True) if each]
        columns = np.column_stack([np.ones(len(bids)), design[:, estimated]])
        require_full_rank(columns, ["the level of the values", *names])


def _log_reserves(model: "FirstPriceAuction", frame: Frame) -> np.ndarray:
    assert model.reserve is not None
    reserves = model.bidders.positive(frame, model.reserve, "reserve")
    advice = "All the bidders in an auction face one reserve."
    model.bidders.require_constant(frame, reserves[:, None], [str(model.reserve)], advice)
    return np.log(reserves)


def _meeting_reserve(
    model: "FirstPriceAuction", frame: Frame, log_bids: np.ndarray, steps: Any
) -> np.ndarray:
    """The log bids, with the reserve in place of one that is missing or beyond it."""
    reserves = _log_reserves(model, frame)
    # A bid may have been rounded past the reserve, by up to half a step.
    slack = 0.0 if steps is None else 0.499 * steps / np.exp(reserves)
    room = model.sign * np.expm1(log_bids - reserves) + slack
    if (beyond := room < -_INSIDE_RESERVE).sum() > _MOST_BEYOND * np.isfinite(room).sum():
        side = "below" if model.sign > 0 else "above"
        advice = "Check `reserve` and `winner`."
        raise model.bidders.error(frame, beyond, f"a bid {side} its reserve", advice)
    return np.where(room > _INSIDE_RESERVE, log_bids, reserves + model.sign * _INSIDE_RESERVE)
