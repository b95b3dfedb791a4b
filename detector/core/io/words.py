"""This module holds wording that many messages share."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with the noun in the singular or the plural, such as "1 file" or "2 files"."""
    return f"{count} {noun if count == 1 else plural or f'{noun}s'}"
