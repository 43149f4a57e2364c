import subprocess
import sys

import pytest

from benchmarks.processes import psnakes
from psnakes_dist import __version__


def test_help_imports_nothing_heavy():
    code = (
        "import sys, psnakes_dist.cli.main; "
        "print(*{'numpy', 'astropy', 'dask', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_version_and_completion(command):
    assert command("--version")[:2] == (0, f"psnakes {__version__}\n")
    assert "--install-completion" in command("--help")[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run absent.fits --fwhm 1deg", "No such file"),
        ("run cut.fits --fwhm 1deg", "truncated"),
        ("run sky.fits", "--fwhm"),
        ("run sky.fits --fwhm 80", "needs a unit"),
        ("run sky.fits --fwhm 80deg", "check the beam"),
        ("run sky.fits --fwhm 1deg --set sead=1", "'seed'"),
        ("run sky.fits --fwhm 1deg --set seed", "KEY=VALUE"),
        ("run sky.fits --fwhm 1deg --mask absent.fits", "No such file"),
        ("run sky.fits --fwhm 1deg --cluster slrum", "slurm"),
        ("run sky.fits --fwhm 1deg --out sky.fits", "is a file"),
        ("run sky.fits --fwhm 1deg --set source.radius=1arcmin", "Point sources have no radius"),
        ("submit sky.fits --fwhm 1deg", "--cluster"),
        ("status nowhere", "not a psnakes run"),
        ("cancel nowhere", "not a psnakes run"),
        ("simulate LISNR --out sim", "HMcL"),
        ("forecast", "--fwhm"),
        ("score sky.fits sky.fits", "no positions"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(command, sky_config, tmp_path, arguments, cause):
    content = (sky_config.parent / "sky.fits").read_bytes()
    (tmp_path / "sky.fits").write_bytes(content)
    (tmp_path / "cut.fits").write_bytes(content[:100_000])
    code, _, error = command(*arguments.split())
    assert code == 2 and cause in error and error.count("\n") == 1
    assert not (tmp_path / "run").exists()


def test_a_real_process_refuses_without_a_traceback(tmp_path):
    result = psnakes("run", "absent.fits", "--fwhm", "1deg", cwd=tmp_path)
    assert result.returncode == 2 and result.stderr.count("\n") == 1


def test_inspect_needs_no_beam(command, sky_config):
    code, printed, _ = command("inspect", sky_config.parent / "sky.fits")
    assert (
        code == 0
        and "NSIDE 128 RING" in printed
        and "uK_CMB" in printed
        and "give the beam" in printed
    )
    assert "MB for each worker" in command("inspect", "--config", sky_config)[1]


@pytest.mark.slow
def test_the_demo_scores_itself(command):
    code, printed, _ = command("demo")
    assert code == 0
    assert (
        int(next(line for line in printed.splitlines() if "over 10" in line).split()[-1][:-1]) >= 98
    )
