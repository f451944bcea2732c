"""Text that the console can print, even one that lacks Greek letters."""

import re
import sys
import unicodedata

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
