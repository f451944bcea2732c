"""How a fit ended. Compiled code carries the integer; the host turns it into advice."""

import enum

from seesjax.console import printable


class Status(enum.IntEnum):
    """How a fit ended. Saved files hold these numbers, so they never change."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    NO_EQUILIBRIUM = 4
    UNIDENTIFIED = 5
    SEPARATION = 6
    NOT_A_MAXIMUM = 7
    OMEGA_UNSETTLED = 8
    CYCLE = 9
    DIVERGED = 10
    BAD_DRAW = 11
    OMEGA_TOO_LARGE = 12
    SIEVE_TOO_COARSE = 13
    TOO_MANY_TYPES = 14
    MOVING_SUPPORT = 15
    SINGULAR_MOMENTS = 16
    NOT_UNIQUE = 17
    WRONG_SOLUTION = 18
    NOT_SMOOTH = 19

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        if self is Status.CONVERGED:
            return "converged"
        return printable(f"{self.name.lower()}: {self.message}")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


VOID = (Status.NOT_FINITE, Status.NO_EQUILIBRIUM, Status.NOT_UNIQUE, Status.WRONG_SOLUTION)
"""Without a finite likelihood at an equilibrium, a fit has no numbers to show."""

_MESSAGES = {
    Status.CONVERGED: "the estimate is an optimum.",
    Status.MAX_STEPS: (
        "the step limit was reached. Try other start values, several `starts`, "
        "or a larger `max_steps`."
    ),
    Status.STALLED: (
        "no step improved the criterion. Check that the model is smooth in p and θ, "
        "and try other start values or several `starts`."
    ),
    Status.NOT_FINITE: (
        "the model gave NaN or infinity at the start. Try start values, bounds or a `guess` "
        "at which Ψ and the log-likelihood are finite."
    ),
    Status.NO_EQUILIBRIUM: (
        "no p with p = Ψ(p, θ) was found. Check that the model has an equilibrium, "
        "and try other start values or a larger sieve."
    ),
    Status.UNIDENTIFIED: (
        "the likelihood is flat in some direction, so a parameter is not identified. "
        "Try holding one `fixed`, removing it from the model, or other start values. If a "
        "covariate lies far from 0, as a date does, centre and rescale it first."
    ),
    Status.SEPARATION: (
        "the likelihood keeps rising as parameters grow without limit, as when covariates "
        "predict an outcome perfectly. Try dropping that covariate, or set `bounds`."
    ),
    Status.NOT_A_MAXIMUM: (
        "the search stopped at a saddle point. Try other start values or several `starts`."
    ),
    Status.OMEGA_UNSETTLED: (
        "the intervals were still moving at the last ω. Try a larger sieve, "
        "the nested algorithm, or more rungs."
    ),
    Status.CYCLE: "the iterations cycle. Try `damping`, or SEES, which needs no stable Ψ.",
    Status.DIVERGED: "the iterations diverge. Try `damping`, or SEES, which needs no stable Ψ.",
    Status.BAD_DRAW: (
        "the simulated sample holds NaN or infinity, or its equilibrium was not found. "
        "Try the model's draw functions on this replication."
    ),
    Status.OMEGA_TOO_LARGE: (
        "at this ω the joint algorithm follows the sieve's error, or rounding, and not the data. "
        "Try a smaller ω, a larger sieve, or the nested algorithm."
    ),
    Status.SIEVE_TOO_COARSE: (
        "the sieve is too coarse: on the finest one tried, the estimate could not be confirmed to "
        "0.1 standard errors."
    ),
    Status.TOO_MANY_TYPES: (
        "the data do not support this many types: two coincide, or one has no share. "
        "Try fewer `types`."
    ),
    Status.MOVING_SUPPORT: (
        "the search stopped at an edge beyond which some observation is impossible, as when a "
        "wage falls below the reservation wage. Where the support moves with θ, the usual "
        "standard errors do not hold. Try adding measurement error, or censoring the extremes."
    ),
    Status.NOT_UNIQUE: (
        "the equilibrium is not locally unique: p can move in some direction and still solve its "
        "equations. Add a normalisation, such as holding one price or one fixed effect at 0."
    ),
    Status.NOT_SMOOTH: (
        "a simulated statistic jumps as θ moves, as a share of discrete choices does, so it has no "
        "useful derivative. Return the probability of each choice in place of a draw of it, or "
        "smooth the indicator with `jax.nn.sigmoid`."
    ),
    Status.WRONG_SOLUTION: (
        "what `solve_exactly` returns is not an equilibrium of the model's own Ψ. Mend it, or "
        "remove it, and the equilibrium will be solved for you."
    ),
    Status.SINGULAR_MOMENTS: (
        "at the first step's estimate the moments' variance is singular, so it gives no weights. "
        'Try dropping a moment that follows from the others, or weighting="one-step". If an '
        "instrument lies far from 0, as a date does, centre and rescale it first."
    ),
}
