"""List every equilibrium of each market, for two players."""

from seesjax.results.enumeration import equilibria

__all__ = ["equilibria"]
