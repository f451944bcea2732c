"""What each action pays a firm on average, when its rivals choose independently.

Without a closed form, the mean is a sum over every profile of actions. Where those are too many,
the payoff is fitted on a few profiles by functions whose means are known: any function of the
rivals' total, and each rival's action times a curve in that total.
"""

import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.extend import Theta
from seesjax.models.games.rules import Rules, Situation, indicators, legal, profiles

_MOST_PROFILES = 256


def expected_payoffs(
    rules: Rules, theta: Theta, chances: Array, at: Situation, allowed: Array, exact: bool = False
) -> Array:
    """Shape (actions, firms), and 0 for an action that is ruled out."""
    if rules.closed_form is not None:
        means = rules.closed_form(theta, chances, at)
    elif exact or not is_fitted(rules):
        means = _by_listing(rules, theta, chances, at, allowed)
    else:
        means = _by_fitting(rules, theta, chances, at, allowed)
    return jnp.where(allowed, means, 0.0)


def is_fitted(rules: Rules) -> bool:
    return rules.closed_form is None and rules.actions**rules.firms > _MOST_PROFILES


def payoff_errors(rules: Rules, at: Situation, actions: Array) -> tuple[Array, Array]:
    """Each firm's payoff from a profile, and how far off its mean is when that profile is sure."""
    allowed = rules.allowed(at)
    actions = legal(actions[None], allowed)[0]
    sure = indicators(actions, rules.actions)
    means = expected_payoffs(rules, rules.trial, sure + 1e-14, at, allowed)
    payoffs = rules.payoff(rules.trial, actions, at)
    return payoffs, jnp.sum(sure * means, axis=0) - payoffs


def _by_listing(rules: Rules, theta: Theta, chances: Array, at: Situation, allowed: Array) -> Array:
    listed = profiles(rules.actions, rules.firms)
    sides = indicators(listed, rules.actions)
    payoffs = jax.vmap(rules.payoff, (None, 0, None))(
        theta, legal(jnp.asarray(listed), allowed), at
    )
    joint = jnp.exp(sides.reshape(len(listed), -1) @ jnp.log(chances).ravel())
    # Dividing by a firm's own probability conditions on its choice.
    return jnp.tensordot(joint, payoffs[:, None] * sides, 1) / chances


def _by_fitting(rules: Rules, theta: Theta, chances: Array, at: Situation, allowed: Array) -> Array:
    design, fit = _design(rules.actions, rules.firms)
    payoffs = jax.vmap(rules.payoff, (None, 0, None))(theta, jnp.asarray(design), at)
    payoffs = jnp.where(jnp.take_along_axis(allowed, design, axis=0), payoffs, 0.0)
    coefficients = jnp.einsum("aifr,ri->aif", fit, payoffs)
    return jnp.sum(coefficients * _mean_terms(chances, jnp)[None], axis=-1)


def _mean_terms(chances: Array, xp: ModuleType) -> Array:
    """For each firm, the chance of each total of its rivals' actions, and then their own terms."""
    actions, firms = chances.shape
    totals, steps = (firms - 1) * (actions - 1) + 1, np.arange(actions)
    # The total's transform is a product over rivals. A prime number of points has no root of
    # unity of low order, at which equal chances would make a factor vanish.
    points = next(n for n in range(totals + actions, 4 * totals + 9) if _is_prime(n))
    angles = 2j * np.pi * np.arange(points // 2 + 1) / points
    factors = np.exp(np.outer(angles, steps)) @ chances
    back = np.exp(-np.outer(angles, np.arange(totals))) * np.where(angles == 0, 1, 2)[:, None]
    by_total = ((factors.prod(axis=1, keepdims=True) / factors).T @ back).real / points

    tilted = np.exp(-2 * steps / totals)[:, None] * chances
    each = tilted.sum(axis=0)
    rivals = np.tile(1 - np.eye(firms), actions - 1)
    curved = (each.prod() / each)[:, None] * (tilted[1:] / each).ravel()
    return xp.hstack([by_total, rivals * chances[1:].ravel(), rivals * curved])


@functools.cache
def _design(actions: int, firms: int) -> tuple[np.ndarray, np.ndarray]:
    """Profiles in which each firm's every action meets every total, and the least-squares map."""
    random, most = np.random.default_rng(0), actions - 1
    totals, everyone = (firms - 1) * most + 1, np.arange(firms)
    met, design = np.zeros((actions, firms, totals), dtype=int), []

    def add(profile: np.ndarray) -> None:
        met[profile, everyone, profile.sum() - profile] += 1
        design.append(profile)

    def with_total(total: int, places: int) -> np.ndarray:
        return np.bincount(random.permutation(places * most)[:total] // most, minlength=places)

    for action, firm, total in np.ndindex(met.shape):
        if not met[action, firm, total]:
            add(np.insert(with_total(total, firms - 1), firm, action))
    while met.sum(axis=2).min() < totals + 3 * firms * most:
        add(with_total(int(random.integers(1, firms * most)), firms))
    sure = indicators(np.array(design), actions)
    terms = np.stack([_mean_terms(profile, np) for profile in sure], axis=1)
    return np.array(design), np.linalg.pinv(sure.transpose(1, 2, 0)[..., None] * terms, 1e-10)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, number))
