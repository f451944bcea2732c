"""SEES at ω = ∞, where the sieve solves the equilibrium condition and the data have no say in p."""

import dataclasses
from typing import Any

import equinox as eqx
from jax import Array

from seesjax.estimators.base import Estimator, Optimum
from seesjax.estimators.constrained import under_constraint
from seesjax.estimators.fixed_point import nested_fixed_point
from seesjax.kinds.registry import check_pairing, kind_of
from seesjax.model.base import Data, Model
from seesjax.model.criteria import Criterion
from seesjax.model.solution import Path
from seesjax.numerics import linalg
from seesjax.numerics.arrays import xp
from seesjax.numerics.box import Box
from seesjax.sieves import Sieve, Table


class Limit(Estimator):
    """A nested fixed point on the sieve's own equations. On the table it is the exact estimator.

    With `jointly` it is the joint algorithm's limit, which is MPEC.
    """

    sieve: Sieve
    max_steps: Any
    checked: bool = eqx.field(static=True, default=False)
    jointly: bool = eqx.field(static=True, default=False)

    @property
    def label(self) -> str:
        return f"the limit of large omega on {self.sieve.label}" + ", jointly" * self.jointly

    @property
    def efficient(self) -> bool:
        return True

    @property
    def _is_exact(self) -> bool:
        return isinstance(self.sieve, Table)

    def check(self, model: Model, data: Data) -> None:
        check_pairing(model.sieve_form(), data, self.sieve, None)

    def optimise(
        self, model: Model, data: Data, criterion: Criterion, start: Array, box: Box
    ) -> Optimum:
        kind = kind_of(model.sieve_form())
        system = kind.projected(data, criterion, self.sieve, start)
        if self.jointly:
            found = under_constraint(system, start, box, self.max_steps)
        else:
            # On the table this is the exact estimator, so a check would repeat its last step.
            own = self.checked and self._is_exact
            found = nested_fixed_point(system, start, box, self.max_steps, as_reference=own)
        reference, at = found.reference, (data, criterion, self.sieve, found.fitted, found.theta)
        if self.checked and reference is None:
            # The step to the reference needs no better information than the fit's own.
            reference = kind.reference(*at, information=found.information)

        omega, penalty = xp.float64(xp.inf), xp.sum(found.fitted.residual**2)
        errors = xp.linalg.norm(linalg.inverse_root(found.information, box.free)[0], axis=1)
        row = xp.array(True), found.theta, found.loglik, errors, omega, penalty, found.steps
        return dataclasses.replace(
            found,
            multipliers=None,
            omega=omega,
            penalty=penalty,
            path=Path(*(xp.asarray(x)[None] for x in row)),
            reference=reference,
        )
