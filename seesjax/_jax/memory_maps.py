"""Keep a long run's machine code within the memory maps that Linux allows a process.

A program takes hundreds or thousands of them, and XLA crashes when they run out.
"""

import collections
import threading
from pathlib import Path
from typing import Any

_LIMIT, _IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_SHARE = 0.5

_recent: collections.OrderedDict[Any, None] = collections.OrderedDict()
_lock = threading.Lock()


def within_map_limit(jitted: Any) -> Any:
    """The function, once those longest unused have dropped their code, if it needs their room."""
    with _lock:
        if jitted not in _recent and _is_crowded():
            for _ in range(len(_recent) // 2):
                _recent.popitem(last=False)[0].clear_cache()
        _recent[jitted] = None
        _recent.move_to_end(jitted)
    return jitted


def _is_crowded() -> bool:
    try:
        return _IN_USE.read_bytes().count(b"\n") > _SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False
