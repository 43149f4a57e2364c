"""Build deploy/Dockerfile with buildah, and time the demo in a new container. Needs root.

No registry is asked. Debian's own Python stands in for the base image, and pip installs from wheels
that are fetched first. The build and the container have no network.
"""

import shlex
import subprocess
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.processes import ROOT, isolated

BUILDAH = """
export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=vfs
buildah() { command buildah --root "$PWD/images" --runroot "$PWD/running" "$@"; }
"""
BUILD = f"""
rm base/usr/lib/python3*/EXTERNALLY-MANAGED
empty=$(buildah from scratch)
buildah add --quiet "$empty" base
buildah config --env PIP_NO_INDEX=1 --env PIP_COMPILE=0 --env PIP_FIND_LINKS=/wheels \\
    --env PATH=/usr/local/bin:/usr/sbin:/usr/bin "$empty"
buildah commit --quiet --rm "$empty" localhost/base
buildah bud --pull-never --from localhost/base --volume "$PWD/wheels:/wheels:ro" \\
    --tag localhost/psnakes --file deploy/Dockerfile {shlex.quote(str(ROOT))}
"""
PACKAGES = "python3-pip,python-is-python3,passwd"


def build(folder):
    """The image localhost/psnakes, in a store of its own in this folder."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [own for name in ("dashboard", "s3") for own in project["optional-dependencies"][name]]
    commands = (
        ["mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", "bookworm", "base"],
        [sys.executable, "-m", "pip", "--quiet", "wheel", "--wheel-dir", "wheels", "setuptools"],
    )
    commands[1].extend([*project["dependencies"], *extras])
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda own: subprocess.run(own, cwd=folder, check=True), commands))
    isolated(BUILDAH + BUILD, folder, timeout=1200)


def in_a_container(script, folder, user=None):
    """What a script prints in a new container, whose /data is the folder's `data`."""
    (data := Path(folder, "data")).mkdir(exist_ok=True)
    data.chmod(0o777)
    (data / "script").write_text(script)
    options = f"--user {user} --env HOME=/nowhere --env USER=someone" if user else ""
    run = f'buildah run {options} --volume "$PWD/data:/data" "$(buildah from localhost/psnakes)"'
    return isolated(f"{BUILDAH}{run} bash -eu script", folder, timeout=900)


def main():
    with tempfile.TemporaryDirectory() as folder:
        start = time.monotonic()
        build(folder)
        print(f"Built in {time.monotonic() - start:.0f} s")
        print(in_a_container("time psnakes demo", folder))


if __name__ == "__main__":
    main()
