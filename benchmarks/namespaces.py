"""Hosts on one machine, each with its own network, processes and scratch folder. Needs root.

Call this only inside `processes.isolated`, whose network then joins them, and reaches nothing else.
"""

import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from benchmarks.processes import ONE_THREAD, UNSHARE, started, wait_until

SWITCH = "192.0.2.1"  # the address of this process


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


class Host:
    """It sees the installed code, and an empty disk of its own in place of the current folder."""

    def __init__(self, number, stack, environment):
        self.address, self._link, self._stack = f"192.0.2.{number}", f"link{number}", stack
        self.folder = Path.cwd()
        self._environment = os.environ | ONE_THREAD | environment
        self._environment |= {"TMPDIR": str(self.folder), "HOME": str(self.folder)}
        self._environment.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))
        self._outer = stack.enter_context(started([*UNSHARE, "sleep", "infinity"]))

        def sleeper():
            children = psutil.Process(self._outer.pid).children()
            return next((own.pid for own in children if own.name() == "sleep"), None)

        self._first = wait_until(sleeper)
        ip(f"link add {self._link} type veth peer name eth0 netns {self._first}")
        ip(f"link set {self._link} master switch up")
        setup = (
            f"hostname host{number}; mount -t tmpfs none {self.folder}; ip link set lo up; "
            f"ip address add {self.address}/24 dev eth0; ip link set eth0 up"
        )
        subprocess.run(self._inside(["sh", "-ec", setup]), check=True)

    def write(self, name, text):
        Path(f"/proc/{self._first}/root{self.folder}", name).write_text(text)

    def files(self):
        return sorted(own.name for own in Path(f"/proc/{self._first}/root{self.folder}").iterdir())

    def start(self, command, **options):
        return self._stack.enter_context(
            started(self._inside(command), env=self._environment, **options)
        )

    def set_link(self, is_up):
        """What is sent over a link that is down is lost without a word."""
        ip(f"link set {self._link} {'master switch' if is_up else 'nomaster'}")

    def kill(self):
        """As if its power had failed: it closes no connection."""
        self.set_link(False)
        self._outer.kill()

    def _inside(self, command):
        entering = ["nsenter", f"--target={self._first}", "--net", "--uts", "--pid", "--mount"]
        return [*entering, "env", f"--chdir={self.folder}", *map(str, command)]


def start_switch():
    ip("link add switch type bridge")
    ip(f"address add {SWITCH}/24 dev switch")
    ip("link set switch up")


@contextmanager
def hosts(count, environment):
    """All that they have started ends with the block."""
    with ExitStack() as stack:
        yield [Host(2 + at, stack, environment) for at in range(count)]
