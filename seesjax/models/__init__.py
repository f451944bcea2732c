"""Built-in models, a folder for each family. They use only what your own model can."""

from seesjax.models import auctions, choice, demand, games, mixture, static
from seesjax.models.auctions import *  # noqa: F403
from seesjax.models.choice import *  # noqa: F403
from seesjax.models.demand import *  # noqa: F403
from seesjax.models.games import *  # noqa: F403
from seesjax.models.mixture import *  # noqa: F403
from seesjax.models.static import *  # noqa: F403

__all__: list[str] = []
__all__ += auctions.__all__
__all__ += choice.__all__
__all__ += demand.__all__
__all__ += games.__all__
__all__ += mixture.__all__
__all__ += static.__all__
