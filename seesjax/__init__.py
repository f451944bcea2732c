"""Sieve-based efficient estimation of structural economic models.

Importing seesjax turns on JAX's 64-bit mode. It changes no other setting.
"""

from seesjax._jax.collector import paused_collector as _paused_collector

with _paused_collector():
    import jax

    # Penalised likelihoods lose too many digits in 32 bits.
    jax.config.update("jax_enable_x64", True)

    from seesjax._jax.disk_cache import enable_cache
    from seesjax.data.formulas import Formula
    from seesjax.data.targets import Targets
    from seesjax.errors import ConvergenceWarning, DataError, ModelError
    from seesjax.estimators.exact import GMM, MLE, MPEC
    from seesjax.estimators.omega import OmegaPath
    from seesjax.estimators.pseudo import NPL, TwoStep
    from seesjax.estimators.sees import AMLE, SEES
    from seesjax.fitting.pure import estimate
    from seesjax.io.archive import CorruptFile
    from seesjax.model.continuous import ContinuousModel
    from seesjax.model.finite import FiniteModel
    from seesjax.model.parameters import Parameter
    from seesjax.model.sampled import SampledModel
    from seesjax.model.separable import SeparableModel
    from seesjax.results.comparison import compare
    from seesjax.results.enumeration import equilibria
    from seesjax.results.fit import fit, prepare
    from seesjax.results.growth import grow_sieve
    from seesjax.results.loading import load
    from seesjax.results.result import Result
    from seesjax.status import Status
    from seesjax.studies import Study, monte_carlo, simulate

    # isort: split
    # The built-in models import the names above.
    from seesjax import datasets, extend, models, sieves

__all__ = [
    "AMLE",
    "GMM",
    "MLE",
    "MPEC",
    "NPL",
    "SEES",
    "ContinuousModel",
    "ConvergenceWarning",
    "CorruptFile",
    "DataError",
    "FiniteModel",
    "Formula",
    "ModelError",
    "OmegaPath",
    "Parameter",
    "Result",
    "SampledModel",
    "SeparableModel",
    "Status",
    "Study",
    "Targets",
    "TwoStep",
    "compare",
    "datasets",
    "enable_cache",
    "equilibria",
    "estimate",
    "extend",
    "fit",
    "grow_sieve",
    "load",
    "models",
    "monte_carlo",
    "prepare",
    "sieves",
    "simulate",
]
