"""Text in CSV cells that a spreadsheet must not take for a formula."""

# The apostrophe is guarded too, so that `from_text` is the exact inverse.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")


def as_text(value: str) -> str:
    """The cell for this text: a leading apostrophe marks text in every spreadsheet."""
    return f"'{value}" if value.startswith(_GUARDED) else value


def from_text(cell: str) -> str:
    """The text that `as_text` was given."""
    return cell.removeprefix("'")
