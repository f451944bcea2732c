"""List every equilibrium of each market, for two players."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from seesjax._jax.compiling import compiled
from seesjax.data.formulas import bind_once
from seesjax.data.frame import Frame
from seesjax.errors import ModelError, require_count
from seesjax.kinds.registry import kind_of, system_of
from seesjax.kinds.validation import check_definition
from seesjax.model.base import Data, Model, Row
from seesjax.model.options import Values, theta_vector
from seesjax.model.parameters import Theta

_MOST_EQUILIBRIA = 15
_BISECTIONS = 60
_ROWS_AT_ONCE = 64


def equilibria(model: Model, params: Values, data: Any, *, grid: int = 2000) -> pd.DataFrame:
    """Every equilibrium of each row of a two-player game.

    Substituting one best response into the other leaves one equation in one unknown. Its sign
    changes are found on `grid` points that span the range of the best response, so two
    equilibria closer than one grid step can be missed.

    Returns a frame indexed by row label and equilibrium number, with the model's predictions and
    whether iterating Ψ converges there (`stable`). A row with no equilibrium is absent.
    """
    check_definition(model)
    require_count(grid, 10, "grid")
    if not kind_of(model).by_row or not model.defines("psi"):
        raise ModelError("Listing equilibria needs a separable model that defines `psi`.")
    frame = Frame(data)
    model = bind_once(model, frame)
    rows, theta = model.encode_covariates(frame), theta_vector(model, params)
    if system_of(model, rows).shape != (2,):
        raise ModelError("Listing equilibria needs two players: a p with two elements.")
    predictions, stable, found, unsuited = jax.device_get(_search(model, theta, rows, grid))
    if unsuited.any():
        raise ModelError(
            "Listing equilibria needs each player's Ψ to read only the rival's p, to be bounded, "
            f"and to have at most {_MOST_EQUILIBRIA} equilibria in a row."
        )
    row, number = np.nonzero(found)
    index = pd.MultiIndex.from_arrays([frame.index[row], number], names=["row", "equilibrium"])
    columns = {name: values[found] for name, values in predictions.items()}
    return pd.DataFrame({**columns, "stable": stable[found]}, index=index)


@compiled
def _search(model: Any, theta: Array, data: Data, grid: int) -> Any:
    named = Theta(theta, model.names)

    def in_row(row: Row) -> Any:
        def pair(first: Array) -> Array:
            return jnp.stack([first, model.psi(jnp.stack([first, first]), named, row)[1]])

        def answer(first: Array) -> Array:
            return model.psi(pair(first), named, row)[0]

        # Every equilibrium is a best response, so the responses to far-flung values span them all.
        flung = jax.vmap(answer)(jnp.sinh(jnp.linspace(-12, 12, 481)))
        low, high = jnp.nanmin(flung), jnp.nanmax(flung)
        margin = 0.01 * (high - low) + 1e-6 * (1 + jnp.abs(low))
        points = jnp.linspace(low - margin, high + margin, grid)
        above = points > jax.vmap(answer)(points)
        crossings = above[1:] != above[:-1]
        (cells,) = jnp.nonzero(crossings, size=_MOST_EQUILIBRIA)

        def refine(cell: Array) -> Any:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                same = (middle > answer(middle)) == above[cell]
                return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

            p = pair(lax.fori_loop(0, _BISECTIONS, halve, (points[cell], points[cell + 1]))[0])
            slopes = jax.jacfwd(model.psi)(p, named, row)
            stable = jnp.abs(slopes[0, 1] * slopes[1, 0]) < 1
            return model.predict(p, named, row), stable, jnp.abs(jnp.diagonal(slopes)).max() > 1e-12

        predictions, stable, reads_own = jax.vmap(refine)(cells)
        count = jnp.sum(crossings)
        unsuited = reads_own[0] | (count > _MOST_EQUILIBRIA) | ~(high - low < 1e4)
        return predictions, stable, jnp.arange(_MOST_EQUILIBRIA) < count, unsuited

    return lax.map(in_row, data, batch_size=_ROWS_AT_ONCE)
