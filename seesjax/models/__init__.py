"""Built-in models. They use only what your own model can."""

from seesjax.models.entry import EntryGame
from seesjax.models.monopoly import Monopoly

__all__ = ["EntryGame", "Monopoly"]
