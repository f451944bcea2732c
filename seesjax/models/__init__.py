"""Built-in models, a folder for each family. They use only what your own model can."""

from seesjax.models.auctions.first_price import FirstPriceAuction
from seesjax.models.auctions.lognormal import LogNormalAuction
from seesjax.models.auctions.spline import SplineAuction
from seesjax.models.careers.careers import Careers
from seesjax.models.careers.paths import CareerPaths
from seesjax.models.choice.bus import BusEngine
from seesjax.models.choice.continuous_bus import ContinuousBusEngine
from seesjax.models.choice.continuous_choice import ContinuousChoice
from seesjax.models.choice.dynamic_choice import DynamicChoice
from seesjax.models.choice.innovations import EmpiricalShock, NormalShock
from seesjax.models.choice.states import State
from seesjax.models.choice.transitions import Transitions
from seesjax.models.demand.instruments import (
    characteristic_sums,
    differentiation_instruments,
    optimal_instruments,
)
from seesjax.models.demand.logit import LogitDemand
from seesjax.models.demand.micro import MicroMoment, MicroSurvey
from seesjax.models.demand.pricing import Pricing
from seesjax.models.games.dynamic_entry import DynamicEntryGame
from seesjax.models.games.dynamic_game import DynamicGame
from seesjax.models.games.industry import IndustryGame
from seesjax.models.mixture import Mixture
from seesjax.models.static.entry import EntryGame
from seesjax.models.static.monopoly import Monopoly

__all__ = [
    "BusEngine",
    "CareerPaths",
    "Careers",
    "ContinuousBusEngine",
    "ContinuousChoice",
    "DynamicChoice",
    "DynamicEntryGame",
    "DynamicGame",
    "EmpiricalShock",
    "EntryGame",
    "FirstPriceAuction",
    "IndustryGame",
    "LogNormalAuction",
    "LogitDemand",
    "MicroMoment",
    "MicroSurvey",
    "Mixture",
    "Monopoly",
    "NormalShock",
    "Pricing",
    "SplineAuction",
    "State",
    "Transitions",
    "characteristic_sums",
    "differentiation_instruments",
    "optimal_instruments",
]
