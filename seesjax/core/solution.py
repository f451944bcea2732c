"""What estimation returns: pytrees of arrays, which pass through `jit` and `vmap`."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from seesjax.status import Status


class Path(eqx.Module):
    """A row for each ω of SEES, or each iteration of NPL. Only rows marked `used` are real.

    `joint` marks the rows at which the nested algorithm had to hand over to the joint one.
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


class Solution(eqx.Module):
    """An estimate and its diagnostics. `status` holds a `Status` code.

    A fixed parameter has variance 0. One that ended on a bound has variance NaN, and the
    others' covariance treats it as fixed. `gradient_norm` is the length of the remaining Newton
    step, in standard errors.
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

    @property
    def std_errors(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED
