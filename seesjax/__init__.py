"""Sieve-based efficient estimation of structural economic models.

Importing seesjax turns on JAX's 64-bit mode. It changes no other setting.
"""

from seesjax.support.collector import paused_collector as _paused_collector

with _paused_collector():
    import jax

    # Penalised likelihoods lose too many digits in 32 bits.
    jax.config.update("jax_enable_x64", True)

    from seesjax import datasets, models, sieves
    from seesjax.core.continuous import ContinuousModel
    from seesjax.core.finite import FiniteModel
    from seesjax.core.parameters import Parameter
    from seesjax.core.sampled import SampledModel
    from seesjax.core.separable import SeparableModel
    from seesjax.data.formulas import Formula
    from seesjax.errors import ConvergenceWarning, DataError, ModelError
    from seesjax.estimation.pure import estimate
    from seesjax.estimators.exact import MLE, MPEC
    from seesjax.estimators.gmm import GMM
    from seesjax.estimators.omega import OmegaPath
    from seesjax.estimators.pseudo import NPL, TwoStep
    from seesjax.estimators.sees import AMLE, SEES
    from seesjax.montecarlo import Study, monte_carlo, simulate
    from seesjax.results.comparison import compare
    from seesjax.results.enumeration import equilibria
    from seesjax.results.result import Result
    from seesjax.solvers.shelf import enable_cache
    from seesjax.status import Status
    from seesjax.storage.archive import CorruptFile
    from seesjax.workflows.fitting import fit, prepare
    from seesjax.workflows.growth import grow_sieve
    from seesjax.workflows.loading import load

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
    "TwoStep",
    "compare",
    "datasets",
    "enable_cache",
    "equilibria",
    "estimate",
    "fit",
    "grow_sieve",
    "load",
    "models",
    "monte_carlo",
    "prepare",
    "sieves",
    "simulate",
]
