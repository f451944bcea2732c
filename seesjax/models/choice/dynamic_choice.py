"""Single-agent dynamic discrete choice over finite states, with logit shocks."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from seesjax.core.finite import FiniteModel
from seesjax.core.model import Data, Row
from seesjax.core.parameters import Parameter, Theta
from seesjax.data.checks import require_variation
from seesjax.data.frame import Frame
from seesjax.errors import ModelError
from seesjax.models import markov
from seesjax.models.choice.transitions import Motion, Transitions
from seesjax.models.shocks import log_probability
from seesjax.sieves import Sieve


def _as_motion(transitions: Any) -> Motion:
    return transitions if isinstance(transitions, Motion) else Transitions(transitions)


class DynamicChoice(markov.Discounted, FiniteModel):
    """An agent sees `state` and takes `decision`, both numbered from 0, in every period for ever.

    A subclass lists its `parameters` and writes `utility`. The unknown p is the value function
    less its value in state 0, which stays well scaled as the discount nears 1.

    Args:
        transitions: An array of shape (actions, states, states), or `Transitions`.
        discount: The discount factor, in [0, 1), or a `Parameter` to estimate it.
    """

    covariates: ClassVar = ("state",)

    transitions: Motion = eqx.field(converter=_as_motion)
    discount: Any = eqx.field(converter=markov.as_discount)

    @abc.abstractmethod
    def utility(self, theta: Theta) -> Array:
        """This period's payoff before the shock, shape (states, actions)."""

    @property
    def n_states(self) -> int:
        return self.transitions.shape[1]

    @property
    def n_actions(self) -> int:
        return self.transitions.shape[0]

    @property
    def outcomes(self) -> tuple[str, ...]:
        return ("decision", self.transitions.column) if self.transitions.estimate else ("decision",)

    def psi(self, p: Array, theta: Theta) -> Array:
        """The Bellman operator."""
        values = _log_sum_exp(_choice_values(self, p, theta))
        return values - values[:1]

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return _row_loglik(_choice_values(self, p, theta), row)

    def guess(self, theta: Theta) -> Array:
        return jnp.zeros(self.n_states)

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        return markov.tally_by_state(data, weights, self.n_states)

    def policy_form(self) -> "PolicyForm":
        return PolicyForm(self)

    def calibrate(self, data: Data, weights: Array) -> Self:
        return self._with(self.transitions.calibrate(data, weights))

    def draw_states(self, key: Array, n: int, p: Array, theta: Theta) -> Data:
        matrix = self.transitions.matrix(self._policy(p, theta))
        return {"state": markov.draw_steady_states(key, n, matrix)}

    def draw_outcomes(self, key: Array, p: Array, theta: Theta, data: Data) -> Data:
        action_key, move_key = jax.random.split(key)
        action = markov.draw_rows(action_key, self._policy(p, theta).T[data["state"]])
        return {
            "chosen": jax.nn.one_hot(action, self.n_actions, dtype=float),
            self.transitions.column: self.transitions.draw(move_key, data["state"], action),
        }

    def predict(self, p: Array, theta: Theta, row: Row) -> Row:
        chances = self._policy(p, theta)[:, row["state"]]
        return {f"decision={action}": chance for action, chance in enumerate(chances)}

    def bind(self, frame: Frame) -> Self:
        return self._with(self.transitions.bind(frame))

    def encode_covariates(self, frame: Frame) -> Data:
        return {"state": frame.integer("state", 0, self.n_states - 1)}

    def encode_outcomes(self, frame: Frame) -> Data:
        actions = frame.integer("decision", 0, self.n_actions - 1)
        data = {"chosen": np.eye(self.n_actions).take(actions, axis=0)}
        if self.transitions.estimate:
            data[self.transitions.column] = self.transitions.encode(frame)
        return data

    def decode(self, data: Data) -> dict[str, np.ndarray]:
        columns = data | {"decision": data["chosen"].argmax(axis=1)}
        names = ("state", "decision", self.transitions.column)
        return {name: columns[name] for name in names if name in columns}

    def check(self, data: Data, free: np.ndarray) -> None:
        if free.any():
            require_variation(data["chosen"] @ np.arange(self.n_actions), "decision")

    def _policy(self, p: Array, theta: Theta) -> Array:
        return jnp.exp(_log_policy(_choice_values(self, p, theta)))

    def _with(self, transitions: Motion) -> Self:
        return eqx.tree_at(lambda model: model.transitions, self, transitions)


class PolicyForm(FiniteModel):
    """The same model with p as each action's advantage over action 0, shape (states, actions − 1).

    Ψ is a step of policy iteration. Its derivative in p is zero at the solution, which is why
    NPL then equals the MLE.
    """

    covariates: ClassVar = DynamicChoice.covariates

    model: DynamicChoice

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.model.parameters

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.model.outcomes

    def psi(self, p: Array, theta: Theta) -> Array:
        model, law = self.model, self.model.transitions
        log_policy = _log_policy(_with_base(p))
        policy = jnp.exp(log_policy)
        flows = jnp.sum(policy * (_utility(model, theta) - log_policy), axis=0)

        def step(values: Array) -> Array:
            return jnp.sum(policy * law.expect(values[:, 0]), axis=0)[:, None]

        discount = model.discount_at(theta)
        values = markov.relative_values(flows[:, None], discount, law.matrix(policy), step)
        return _advantages(_choice_values(model, values[:, 0], theta))

    def loglik(self, p: Array, theta: Theta, row: Row) -> Array:
        return _row_loglik(_with_base(p), row)

    def guess(self, theta: Theta) -> Array:
        return _advantages(_utility(self.model, theta))

    def tally(self, data: Data, weights: Array) -> tuple[Data, Array]:
        return self.model.tally(data, weights)

    def frequencies(self, data: Data, weights: Array) -> Array:
        """Each state's shares, drawn a little towards those of the whole sample."""
        counts, visits = markov.count_by_state(data, weights, self.model.n_states)
        overall = markov.shrink(counts.sum(axis=0), visits.sum(), 1 / self.model.n_actions)
        return _advantages(jnp.log(markov.shrink(counts, visits[:, None], overall[None])).T)

    def start(self, data: Data, weights: Array) -> Array:
        return self.model.start(data, weights)

    def sieve(self) -> Sieve:
        return self.model.sieve()

    def sieve_inputs(self) -> Array | None:
        return self.model.sieve_inputs()

    def domain(self) -> tuple[Any, Any] | None:
        return self.model.domain()


# Below, tables have shape (actions, states), so that the long axis is the contiguous one.


def _utility(model: DynamicChoice, theta: Theta) -> Array:
    utility = jnp.asarray(model.utility(theta), dtype=float)
    if utility.shape != (model.n_states, model.n_actions):
        raise ModelError(
            f"{type(model).__name__}.utility must return shape (states, actions), here "
            f"{(model.n_states, model.n_actions)}, but returned {utility.shape}."
        )
    return utility.T


def _choice_values(model: DynamicChoice, values: Array, theta: Theta) -> Array:
    return _utility(model, theta) + model.discount_at(theta) * model.transitions.expect(values)


def _log_sum_exp(values: Array) -> Array:
    if len(values) == 2:
        # Its derivatives compile to far less than those of the general form.
        return values[0] - log_probability(values[0] - values[1], "logit")
    return jax.nn.logsumexp(values, axis=0)


def _log_policy(values: Array) -> Array:
    return values - _log_sum_exp(values)[None]


def _row_loglik(values: Array, row: Row) -> Array:
    return row["chosen"] @ _log_policy(values)[:, row["state"]]


def _advantages(values: Array) -> Array:
    return (values[1:] - values[:1]).T


def _with_base(advantages: Array) -> Array:
    return jnp.pad(advantages.T, ((1, 0), (0, 0)))
