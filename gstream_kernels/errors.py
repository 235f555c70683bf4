"""The error that users can mend."""


class InputError(ValueError):
    """A setting or some data cannot be used. The message says why, and what to do about it."""
