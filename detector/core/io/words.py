"""Wording that messages share."""


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as "1 file" or "2 files"."""
    return f"{count} {noun if count == 1 else plural or f'{noun}s'}"
