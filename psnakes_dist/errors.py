"""The errors that a user can put right, and errors in words."""

import errno
import os
import re

RESUME = "Run the same command to resume."


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run stopped for a reason outside its input. The message says what to do next."""


def is_disk_full(error: OSError) -> bool:
    """astropy and numpy report it in words, without the number."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or bool(
        re.search(r"Not enough space on disk|\d+ requested and \d+ written", str(error))
    )


def describe_error(error: BaseException) -> str:
    """One line about an error, without any credential from the environment."""
    text = " ".join(f"{type(error).__name__}: {error}".split())
    for name, value in os.environ.items():
        if len(value) >= 6 and re.search("SECRET|TOKEN|PASSWORD|ACCESS_KEY", name.upper()):
            text = text.replace(value, "[hidden]")
    return text[:500]
