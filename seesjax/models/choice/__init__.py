"""Dynamic discrete choice by one agent."""

from seesjax.models.choice.bus import BusEngine
from seesjax.models.choice.continuous_bus import ContinuousBusEngine
from seesjax.models.choice.continuous_choice import ContinuousChoice
from seesjax.models.choice.dynamic_choice import DynamicChoice
from seesjax.models.choice.innovations import EmpiricalShock, NormalShock
from seesjax.models.choice.states import State
from seesjax.models.choice.transitions import Transitions

__all__: list[str] = [
    "BusEngine",
    "ContinuousBusEngine",
    "ContinuousChoice",
    "DynamicChoice",
    "EmpiricalShock",
    "NormalShock",
    "State",
    "Transitions",
]
