"""The errors that a user can put right."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run stopped for a reason outside its input. The message says what to do next."""
