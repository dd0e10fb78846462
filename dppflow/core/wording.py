"""Phrases that messages in every layer share."""


def counted(count: int, thing: str, plural: str | None = None) -> str:
    """``1 sample``, ``2,000 samples``."""
    return f"{count:,} {thing if count == 1 else plural or thing + 's'}"
