"""Built-in models. They use only what your own model can."""

from seesjax.models.bus import BusEngine
from seesjax.models.continuous_bus import ContinuousBusEngine
from seesjax.models.continuous_choice import ContinuousChoice
from seesjax.models.dynamic_choice import DynamicChoice
from seesjax.models.dynamic_entry import DynamicEntryGame
from seesjax.models.dynamic_game import DynamicGame
from seesjax.models.entry import EntryGame
from seesjax.models.innovations import EmpiricalShock, NormalShock
from seesjax.models.monopoly import Monopoly
from seesjax.models.transitions import Transitions

__all__ = [
    "BusEngine",
    "ContinuousBusEngine",
    "ContinuousChoice",
    "DynamicChoice",
    "DynamicEntryGame",
    "DynamicGame",
    "EmpiricalShock",
    "EntryGame",
    "Monopoly",
    "NormalShock",
    "Transitions",
]
