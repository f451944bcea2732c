"""The arguments of `LogitDemand`, checked and turned into its parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seesjax import DataError, Formula, ModelError
from seesjax.extend import Frame, require_between, require_count
from seesjax.models.demand.agents import Agents
from seesjax.models.demand.micro import Surveys
from seesjax.models.demand.supply import Supply


def supply(
    costs: str | None, excluded: str | None, in_logs: bool, sd: float, tie: float
) -> Supply | None:
    if costs is None:
        if excluded or in_logs:
            raise ModelError(
                "`cost_instruments` and `log_costs` need `costs`, the formula of costs."
            )
        return None
    require_between(tie, -1, 1, "shock_correlation")
    shocks = np.asarray(sd, dtype=float), np.asarray(tie, dtype=float)
    return Supply(Formula(costs), Formula(excluded or "0", intercept=False), *shocks, bool(in_logs))


def columns(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Columns written as a sum or as a list."""
    if not isinstance(names, str):
        return tuple(names or ())
    if ":" in names or "*" in names:
        raise ModelError(f"{names!r} must be a sum of columns. Make a column for an interaction.")
    return Formula(names).columns


def agents(
    table: Any,
    nodes: int | None,
    market: str,
    random: Formula,
    shifts: Mapping[str, str],
    micro: Surveys | None,
) -> tuple[Agents, tuple[tuple[str, str], ...]]:
    """The agents, and the term and the demographic of each π."""
    if table is None:
        if shifts or (micro and any(x.agent or x.among_agents for x in micro.moments)):
            raise ModelError("Demographics are columns of `agents`, so give that frame.")
        if nodes is not None:
            require_count(nodes, 2, "nodes")
        rule = Agents.by_rule(len(random.names), nodes)
        surveyed = [micro.of_agents(Frame({"weights": rule.weights}))] if micro else []
        return Agents(rule.weights, np.hstack([rule.traits, *surveyed])), ()
    if nodes is not None:
        raise ModelError("`nodes` sizes the built-in rule, which `agents` replaces. Give one.")
    try:
        frame = Frame(table)
        bound = {term: Formula(text, intercept=False).bind(frame) for term, text in shifts.items()}
        others = [each.matrix(frame) for each in bound.values()]
        others += [micro.of_agents(frame)] if micro else []
        read = Agents.read(frame, market, len(random.names), others)
    except DataError as error:
        raise DataError(f"In `agents`: {error}") from None
    return read, tuple((term, name) for term, each in bound.items() for name in each.names)
