"""Hidden types."""

from seesjax.models.mixture import kinds  # noqa: F401
from seesjax.models.mixture.mixture import Mixture

__all__: list[str] = ["Mixture"]
