"""The errors and warnings that users can catch."""


class DataError(ValueError):
    """Input that cannot be used. The message names the thing, the cause and the way out."""


class DPPWarning(UserWarning):
    """Something that the user of a fit should know. Models keep these in ``warnings_``."""
