"""Pins the psnakes that is installed: `python -m tests.release.record SCRATCH_FOLDER`.

Writes its surface and its stored runs beside this file, where they are not there already. The
scratch folder's path and the machine's name go into the runs.
"""

import json
import signal
import sys
import tarfile
from pathlib import Path

from benchmarks.processes import PSNAKES, patches_done, psnakes, started, wait_until
from psnakes_dist import __version__
from tests.release import surface
from tests.release.inputs import write_bands, write_epochs, write_points, write_sz

HERE = Path(__file__).parent


def command(*arguments):
    result = psnakes(*arguments)
    return result.returncode, result.stdout, result.stderr


def finished(settings, run):
    psnakes("run", "--config", settings, "--out", run).check_returncode()


def interrupted(settings, run):
    while patches_done(run) not in (1, 2, 3):
        arguments = ["run", "--config", settings, "--out", run, "--workers", "1", "--overwrite"]
        with started([*PSNAKES, *arguments]) as client:
            wait_until(lambda: patches_done(run) in (1, 2, 3) or client.poll() is not None)
            client.send_signal(signal.SIGTERM)
            client.wait()


def main(scratch):
    for name, write, make in (
        ("points", write_points, finished),
        ("sz", write_sz, finished),
        ("bands", write_bands, finished),
        ("epochs", write_epochs, finished),
        ("interrupted", write_points, interrupted),
    ):
        (folder := scratch / name).mkdir(parents=True)
        make(write(folder), folder / "run")
        (folder / "run/report.html").unlink(missing_ok=True)
        root = json.loads((folder / "run/store.zarr/zarr.json").read_text())
        target = HERE / f"format-{root['attributes']['format_version']}/{name}.tar.gz"
        if not target.exists():
            target.parent.mkdir(exist_ok=True)
            with tarfile.open(target, "w:gz") as archive:
                for path in sorted(folder.iterdir()):
                    archive.add(path, path.name)
    if not (target := HERE / f"surface-{__version__}.txt").exists():
        (folder := scratch / "surface").mkdir()
        facts = surface.interface() | surface.results(command, folder)
        target.write_text("".join(f"{fact}\n" for fact in sorted(facts)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
