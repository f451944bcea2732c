"""What estimation returns: pytrees of arrays, which pass through `jit` and `vmap`."""

import equinox as eqx
import numpy as np
from jax import Array

from seesjax.model.moments import MomentFit
from seesjax.status import Status


class Path(eqx.Module):
    """A row for each ω of SEES, or each iteration of NPL. Only rows marked `used` are real.

    `joint` marks rows that the joint algorithm solved, after the nested one had failed.
    """

    used: Array
    theta: Array
    loglik: Array
    std_errors: Array | None = None
    omega: Array | None = None
    penalty: Array | None = None
    steps: Array | None = None
    joint: Array | None = None


class Fitted(eqx.Module):
    """The fitted `p` and its equilibrium residual: by row, by state, or at the penalty points.

    `inputs` holds where a sieve was read, with the D inputs on the last axis, or is None.
    """

    p: Array
    residual: Array
    inputs: Array | None = None


class Starts(eqx.Module):
    """Where each start of a multistart ended."""

    theta: Array
    loglik: Array
    status: Array


class Check(eqx.Module):
    """The exact estimator, or a finer sieve, as seen from an estimate. NaN if it was not found.

    `step` is one Newton step towards it, in its standard errors, and `loglik` is its ℓ here,
    which the step would raise by `gain`.
    `gap` is the step's largest element, and is infinite where they are NaN.
    """

    step: Array
    gap: Array
    loglik: Array
    gain: Array


class Solution(eqx.Module):
    """An estimate and its diagnostics. `status` holds a `Status` code.

    A fixed parameter has variance 0. One that ended on a bound has variance NaN, and the
    others' covariance treats it as fixed. `gradient_norm` is the length of the remaining Newton
    step, in standard errors. `culprits` marks the parameters that a failure is due to.
    `robust_ratios` differ from 1 where robust standard errors clearly differ from the Hessian's.
    `cov_root` times its transpose is `cov`. It is kept where `cov` is singular to rounding.
    """

    theta: Array
    cov: Array
    status: Array
    loglik: Array
    gradient_norm: Array
    steps: Array
    on_bound: Array
    fitted: Fitted
    omega: Array | None = None
    penalty: Array | None = None
    path: Path | None = None
    multipliers: Array | None = None
    starts: Starts | None = None
    culprits: Array | None = None
    check: Check | None = None
    moments: MomentFit | None = None
    robust_ratios: Array | None = None
    cov_root: Array | None = None

    @property
    def std_errors(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self.cov.diagonal(axis1=-2, axis2=-1) ** 0.5

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED
