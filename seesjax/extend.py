"""Building blocks for a family of models. The built-in ones use these, and nothing private."""

from seesjax._jax.barriers import stored
from seesjax._jax.call_log import Watched
from seesjax._jax.compiling import compiled
from seesjax._jax.kernels import kernel
from seesjax._jax.staging import stage
from seesjax.data.checks import require_full_rank, require_variation
from seesjax.data.columns import is_number
from seesjax.data.formulas import bind_once, covariate_columns, formulas_in
from seesjax.data.frame import Frame
from seesjax.data.survey import count_rows, first_rows
from seesjax.data.terms import INTERCEPT
from seesjax.errors import import_extra, require_between, require_choice, require_count
from seesjax.io.table import Table
from seesjax.kinds.memory import require_memory
from seesjax.kinds.pseudo import pseudo_likelihood_start
from seesjax.kinds.registry import equilibrium
from seesjax.model.base import Data, Model, Row, default, missing
from seesjax.model.continuous import Function, state_dimensions
from seesjax.model.criteria import UNIT, Likelihood
from seesjax.model.instruments import absorb, instruments_of, require_independent
from seesjax.model.markets import (
    MEMBERS,
    PRESENT,
    SOURCE,
    by_market,
    flat,
    lay_out,
    members,
    over_markets,
    slots,
)
from seesjax.model.options import Values, theta_vector
from seesjax.model.panels import PERIOD, earliest_rows
from seesjax.model.parameters import Theta, scalars, spread
from seesjax.model.sampled import BURN_IN, Expansion, spread_picks, walk
from seesjax.model.weights import WEIGHT
from seesjax.numerics import linalg
from seesjax.numerics.box import Box, maximise
from seesjax.numerics.newton import Probe, newton
from seesjax.results.result import as_fitted

__all__ = [
    "BURN_IN",
    "INTERCEPT",
    "MEMBERS",
    "PERIOD",
    "PRESENT",
    "SOURCE",
    "UNIT",
    "WEIGHT",
    "Box",
    "Data",
    "Expansion",
    "Frame",
    "Function",
    "Likelihood",
    "Model",
    "Probe",
    "Row",
    "Table",
    "Theta",
    "Values",
    "Watched",
    "absorb",
    "as_fitted",
    "bind_once",
    "by_market",
    "compiled",
    "count_rows",
    "covariate_columns",
    "default",
    "earliest_rows",
    "equilibrium",
    "first_rows",
    "flat",
    "formulas_in",
    "import_extra",
    "instruments_of",
    "is_number",
    "kernel",
    "lay_out",
    "linalg",
    "maximise",
    "members",
    "missing",
    "newton",
    "over_markets",
    "pseudo_likelihood_start",
    "require_between",
    "require_choice",
    "require_count",
    "require_full_rank",
    "require_independent",
    "require_memory",
    "require_variation",
    "scalars",
    "slots",
    "spread",
    "spread_picks",
    "stage",
    "state_dimensions",
    "stored",
    "theta_vector",
    "walk",
]
