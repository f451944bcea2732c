"""Static models of pricing and entry."""

from seesjax.models.static.entry import EntryGame
from seesjax.models.static.monopoly import Monopoly

__all__: list[str] = ["EntryGame", "Monopoly"]
