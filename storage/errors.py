"""The two failures that users see as one message. They live here because every package raises them."""


class InputError(ValueError):
    """The request cannot be met as given. The command line exits with status 2."""


class RunError(RuntimeError):
    """A valid run could not go on. The command line exits with status 1."""
