"""Learn a matrix of second derivatives from how the gradient changes along a step."""

from jax import Array

from seesjax.numerics.arrays import xp

# The least share of the supposed bend that one step may leave.
_LEAST_BEND = 0.3


def bfgs(matrix: Array, move: Array, change: Array) -> Array:
    """The update after which `move` gives `change`, with Powell's damping to keep it definite."""
    expected = matrix @ move
    bend, supposed = move @ change, move @ expected
    share = xp.where(
        bend < _LEAST_BEND * supposed, (1 - _LEAST_BEND) * supposed / (supposed - bend), 1.0
    )
    change = share * change + (1 - share) * expected
    gained = xp.outer(change, change) / (move @ change) - xp.outer(expected, expected) / supposed
    return xp.where(supposed > 0, matrix + gained, matrix)


def structured(part: Array, move: Array, change: Array, wanted: Array) -> Array:
    """The update of one `part` of the matrix, after which `move` gives `wanted` through it.

    `change` is what the whole matrix gives. This is that of Dennis, Gay and Welsch (1981).
    """
    old, bend = part * xp.fmin(1.0, xp.abs((move @ wanted) / (move @ part @ move))), move @ change
    miss, change = wanted - old @ move, change / bend
    new = xp.outer(miss, change) + xp.outer(change, miss) - (miss @ move) * xp.outer(change, change)
    return xp.where(bend > 0, old + new, part)
