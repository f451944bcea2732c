"""Refuse at once a problem whose matrices cannot fit in memory."""

import math
import os

import jax

from seesjax.errors import ModelError
from seesjax.kinds.system import System

# A Newton step holds about this many copies of each large array.
_COPIES = 6
_ASSUMED_BYTES = 16 * 2**30


def device_bytes() -> int:
    """The memory of the device that computations run on."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES


def require_memory(entries: int, what: str, alternative: str) -> None:
    """Refuse arrays of this many numbers if they would not fit."""
    needed, limit = 8 * _COPIES * entries, device_bytes()
    if needed > limit:
        raise ModelError(
            f"{what} would need about {needed / 2**30:,.0f} GB of memory, and the limit here is "
            f"{limit / 2**30:,.0f} GB. {alternative}"
        )


def require_memory_for_system(system: System) -> None:
    """Refuse an exact solve whose Jacobian, or whose search directions, would not fit."""
    if system.model.defines("solve_exactly"):
        return
    size = math.prod(system.shape)
    width = size if system.search is None else system.search.window
    what = f"Solving for {size:,} unknowns at once"
    require_memory(size * width, what, "Use SEES with a sieve such as BSpline(20).")
