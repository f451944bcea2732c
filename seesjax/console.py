"""Text and progress that the console can show, even one that lacks Greek letters."""

import contextlib
import contextvars
import re
import sys
import threading
import unicodedata
from collections.abc import Iterator
from typing import Any

from seesjax.errors import require_choice

_TICK_SECONDS, _QUIET_SECONDS = 0.2, 3.0
_SIGNS = {"−": "-", "–": "-", "†": "!", "≤": "<=", "≥": ">=", "×": "x", "·": "*", "∞": "inf"}


def printable(text: str) -> str:
    """The text, with whatever standard output cannot encode spelled out, as omega for ω."""
    if text.isascii() or can_print(text):
        return text
    spelled = "".join(char if can_print(char) else _spelled(char) for char in text)
    return re.sub(r"\b([a-z]+) \(\1\)", r"\1", spelled)


def can_print(text: str) -> bool:
    """Whether standard output can encode the text."""
    try:
        text.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return False
    return True


def _spelled(char: str) -> str:
    if letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        name = letter[2].lower().replace("lamda", "lambda")
        return name if letter[1] == "SMALL" else name.capitalize()
    plain = (
        _SIGNS.get(char) or unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
    )
    return plain or char.encode("ascii", "backslashreplace").decode()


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


_doing: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar("fit", default=None)


def show_progress(**facts: Any) -> None:
    """Tell the progress line, if there is one, the `attempt`, `omega`, `step` or `compiling`."""
    if (doing := _doing.get()) is not None:
        doing.update(facts)


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[None]:
    """Show what a fit is doing. A thread of its own draws the line, so it ticks in a long step."""
    with progress_bar(wanted, _QUIET_SECONDS, bar_format="{elapsed} {desc}", leave=False) as bar:
        if bar is None:
            yield
            return
        doing: dict[str, Any] = {}
        done, token = threading.Event(), _doing.set(doing)

        def tick() -> None:
            while not done.wait(_TICK_SECONDS):
                bar.set_description_str(_describe(**doing.copy()), refresh=False)
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()
            _doing.reset(token)


def _describe(attempt: str = "", omega: Any = None, step: Any = 0, compiling: bool = False) -> str:
    parts = [
        f"Fitting by {attempt}" if attempt else "Checking the model",
        "" if omega is None else f"omega {omega:.3g}",
        f"step {step}" if step else "",
        "compiling" if compiling else "",
    ]
    return ", ".join(filter(None, parts))
