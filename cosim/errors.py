"""The two errors that users see, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input (exit status 2). The message names the file, the field and the mend."""


class RunError(RuntimeError):
    """A run that could not finish (exit status 1). The message gives the cause."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence offering the known words nearest to `word`, or "" when none is near."""
    nearest = get_close_matches(word, list(known), n=3)
    return f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
