"""Ways to approximate p, and the points at which its equilibrium condition is imposed."""

from seesjax.sieves.base import Basis, Sieve, Table
from seesjax.sieves.bspline import BSpline
from seesjax.sieves.points import Grid, Observed, PenaltyPoints, Quadrature
from seesjax.sieves.polynomial import Bernstein, Chebyshev

__all__ = [
    "BSpline",
    "Basis",
    "Bernstein",
    "Chebyshev",
    "Grid",
    "Observed",
    "PenaltyPoints",
    "Quadrature",
    "Sieve",
    "Table",
]
