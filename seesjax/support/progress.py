"""Progress on standard error."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from seesjax.support.arguments import require_choice


@contextlib.contextmanager
def progress_bar(wanted: bool | None, delay: float, **options: Any) -> Iterator[Any]:
    """A tqdm bar, or None. Unless asked for, it shows in a terminal or notebook, after `delay`."""
    require_choice(wanted, (None, True, False), "progress")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if wanted else delay, **options) as bar:
        yield bar
