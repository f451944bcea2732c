"""The first-price auction with a flexible distribution of values."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any, final

import equinox as eqx
import numpy as np

from seesjax import ConvergenceWarning, ModelError, Result, fit
from seesjax.extend import require_count
from seesjax.models.auctions.lognormal import BentNormalAuction
from seesjax.models.auctions.shape import bend_parameters
from seesjax.sieves import Chebyshev, Sieve


@final
class SplineAuction(BentNormalAuction):
    """Each kind's log value is a smooth spline of a normal, so it can have skew and long tails.

    Its median is `mu`, and `sigma` is its spread there. Beyond a knot it is exp(`bend:<knot>`)
    times as spread out as before it, and `bend:0` compares the right with the left. All kinds share
    the bends. With every bend at 0 this is `LogNormalAuction`, whose other arguments it shares.

    Args:
        knots: Their number, or their distances from `mu` in units of `sigma`. A number of knots
            are one unit apart, and centred on `mu`.
    """

    knots: tuple[float, ...] = eqx.field(static=True, default=())

    def __init__(self, *args: Any, knots: int | Sequence[float] = 3, **options: Any) -> None:
        super().__init__(*args, **options)
        if isinstance(knots, Integral):
            require_count(knots, 0, "knots")
            places = np.arange(int(knots)) - (int(knots) - 1) / 2
        else:
            places = np.asarray(knots, dtype=float)
        if places.ndim != 1 or not np.isfinite(places).all() or (np.diff(places) <= 0).any():
            raise ModelError(
                f"`knots` must be a count, or a list of rising numbers, not {knots!r}."
            )
        self.knots = tuple(places.tolist())

    def select(self, data: Any, **options: Any) -> Result:
        """The fit with as many of the knots as the Bayesian information criterion prefers.

        It begins with none, and frees them from the middle outwards. The bends that it leaves out
        are `fixed` at 0. `options` are those of `fit`.
        """
        fixed, start = dict(options.pop("fixed", None) or {}), options.pop("start", None)
        fits = []
        for reach in [-1.0, *np.unique(np.abs(self.knots))]:
            outer = bend_parameters("", [x for x in self.knots if abs(x) > reach])
            held = {x.name: 0.0 for x in outer} | fixed
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                fits.append(fit(self, data, fixed=held, start=start, **options))
            if fits[-1].converged:
                start = fits[-1].params.to_dict()
        if failed := [each for each in fits if not each.converged]:
            message = (
                f"{len(failed)} of the {len(fits)} sizes of spline did not converge, and so took "
                f"no part in the choice; {failed[0].status}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return min(fits, key=lambda x: x.bic if x.converged and x.bic is not None else np.inf)

    def sieve(self) -> Sieve:
        """Long tails widen the support. With one kind, more polynomials cost next to nothing."""
        return Chebyshev(56 if len(self.bidders.labels) == 1 else 42, roughness=0.0)
