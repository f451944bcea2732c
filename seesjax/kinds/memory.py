"""Refuse at once a problem whose matrices cannot fit in memory."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

from seesjax.errors import ModelError
from seesjax.kinds.system import System

# A Newton step holds about this many copies of each large array.
_COPIES = 6
_ASSUMED_BYTES = 16 * 2**30
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def device_bytes() -> int:
    """The memory of the device that computations run on."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    return min(_limits(), default=_ASSUMED_BYTES)


def _limits() -> Iterator[int]:
    """The machine's memory, the process's own limits, and those of its cgroups, as SLURM sets."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ImportError):
        import resource

        limits = (resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (limit for limit in limits if limit > 0)
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(place[1:])
            for group in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((_CGROUPS / controllers / group / name).read_text())


def require_memory(entries: int, what: str, alternative: str) -> None:
    """Refuse arrays of this many numbers if they would not fit."""
    needed, limit = 8 * _COPIES * entries, device_bytes()
    if needed > limit:
        raise ModelError(
            f"{what} would need about {needed / 2**30:,.1f} GB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GB. {alternative}"
        )


def require_memory_for_system(system: System) -> None:
    """Refuse an exact solve whose Jacobian, or whose search directions, would not fit."""
    if system.model.defines("solve_exactly"):
        return
    size = math.prod(system.shape)
    width = size if system.search is None else system.search.window
    what = f"Solving for {size:,} unknowns at once"
    require_memory(size * width, what, "Use SEES with a sieve such as BSpline(20).")
