"""Ways to approximate p, and the points at which its equilibrium condition is imposed."""

from seesjax.sieves.base import Basis as Basis
from seesjax.sieves.base import Sieve, Table
from seesjax.sieves.bspline import BSpline
from seesjax.sieves.features import Features
from seesjax.sieves.neural import Neural
from seesjax.sieves.points import Grid, Halton, Observed, PenaltyPoints, Quadrature
from seesjax.sieves.polynomial import Bernstein, Chebyshev, Polynomial
from seesjax.sieves.shaped import Shaped

__all__ = [
    "BSpline",
    "Bernstein",
    "Chebyshev",
    "Features",
    "Grid",
    "Halton",
    "Neural",
    "Observed",
    "PenaltyPoints",
    "Polynomial",
    "Quadrature",
    "Shaped",
    "Sieve",
    "Table",
]
