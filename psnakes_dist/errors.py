"""The errors that a user can put right. Each carries its cause, and the settings that cure it."""

import errno
import os
import re
from typing import NamedTuple

RESUME = "Run the same command to resume."


class Setting(NamedTuple):
    """Something for the user to give.

    A dotted `key` is a place in the settings, like `maps.0.field`. A plain one is an option that a
    command and its Python form both have, like `fwhm`. Without a `value` it is only named.
    """

    key: str
    value: object = None

    def as_flag(self) -> str:
        """As it is typed after a command: `--fwhm 7arcmin`, or `--set maps.0.field=1`."""
        if "." in self.key:
            return self.key if self.value is None else f"--set {self.key}={self.value}"
        flag = "--" + self.key.replace("_", "-")
        if isinstance(self.value, dict):  # --column is repeated, where `columns` is one mapping
            pairs = self.value.items()
            return " ".join(f"{flag.removesuffix('s')} {name}={item}" for name, item in pairs)
        return flag if self.value is None or self.value is True else f"{flag} {self.value}"

    def as_argument(self) -> str:
        """As it is given to a function: `fwhm="7arcmin"`, or `beam={"unit": "deg"}`."""
        parts, band = self.key.split("."), ""
        if parts[0] == "maps" and len(parts) > 2:
            band, parts = f" for map {parts[1]}" * (parts[1] != "0"), parts[2:]
        if self.value is None:
            return f"`{'.'.join(parts)}`{band}"
        value = self.value
        for part in reversed(parts[1:]):
            value = {part: value}
        return f"{parts[0]}={repr(value).replace(chr(39), chr(34))}{band}"


OUT, OVERWRITE = Setting("out"), Setting("overwrite", True)


def map_setting(key: str, name: str, value: object = None) -> Setting:
    """A setting of the file at `key`, which has a flag of its own if that is the first map."""
    return Setting(name if key == "maps.0" else f"{key}.{name}", value)


def hide_folders(text: str) -> str:
    """`text` with each absolute path or URL cut down to the name at its end, to be passed on."""
    return re.sub(r"(?<![\w/.)\]])(?:\w+:/)?/(?:[^/\s'\"][^/'\"\n]*(?<!\s)/)+", "", text)


class Message:
    """A cause in words, and a cure in which each {} stands for one of the settings."""

    def __init__(self, cause: str, cure: str = "", *settings: Setting):
        self.cause, self.cure, self.settings = cause, cure, settings

    def with_flags(self) -> str:
        """For the user of a command."""
        return self._worded([setting.as_flag() for setting in self.settings])

    def with_arguments(self) -> str:
        """For a Python program."""
        return self._worded([setting.as_argument() for setting in self.settings])

    def _worded(self, settings: list[str]) -> str:
        return f"{self.cause} {self.cure.format(*settings) if settings else self.cure}".strip()

    def __str__(self) -> str:
        return self.with_arguments()


Note = str | Message  # something that was assumed, or done


def with_flags(note: Note) -> str:
    """A note in the words for the user of a command."""
    return note if isinstance(note, str) else note.with_flags()


def about(subject: str, note: Note) -> Message:
    """A note after the name of the file or the setting that it is said of."""
    note = Message(note) if isinstance(note, str) else note
    return Message(f"{subject}: {note.cause}", note.cure, *note.settings)


class InputError(Message, ValueError):
    """A file, setting or argument cannot be used. It has a `cause`, a `cure` and its `settings`."""


class JobInputError(InputError):
    """One that ends a job, where any other error in a patch fails that patch alone."""


class RunError(Message, RuntimeError):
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
