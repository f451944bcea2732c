"""Dynamic games."""

from seesjax.models.games.dynamic_entry import DynamicEntryGame
from seesjax.models.games.dynamic_game import DynamicGame
from seesjax.models.games.industry import IndustryGame

__all__: list[str] = ["DynamicEntryGame", "DynamicGame", "IndustryGame"]
