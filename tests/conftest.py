import logging
import os
import sys

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402
import yaml  # noqa: E402
from distributed import Client, LocalCluster  # noqa: E402
from hypothesis import settings  # noqa: E402

from benchmarks.real_skies import DATA  # noqa: E402
from benchmarks.skies import make_sky, poles_and_seam  # noqa: E402
from psnakes_dist.cli import options  # noqa: E402
from psnakes_dist.cli.main import main  # noqa: E402
from psnakes_dist.compute import choice  # noqa: E402
from psnakes_dist.compute.local import LocalExecutor  # noqa: E402
from psnakes_dist.plan.request import Request  # noqa: E402
from psnakes_dist.store.folder import Folder  # noqa: E402
from psnakes_dist.survey.runner import run_survey  # noqa: E402
from tests.fields import Field  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The image takes minutes to build, so it begins at once, while the others share the rest."""
    items.sort(key=lambda item: item.path.name != "test_package.py")


@pytest.fixture(scope="session")
def client():
    """Two threads in this process, so that a test can patch what the tasks call."""
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


class InThisProcess(LocalExecutor):
    """Quicker than any cluster, and a test can patch what the tasks call."""

    def compute(self, graph, tick):
        result = graph.compute_here()
        tick("")
        return result


HERE = InThisProcess(None)


@pytest.fixture
def survey(tmp_path):
    """Runs settings through the real graph, without the report."""

    def run(settings, out="run", overwrite=False):
        return run_survey(Request.of(settings), Folder.at(tmp_path / out), HERE, overwrite)

    return run


@pytest.fixture
def here(monkeypatch, tmp_path):
    """Local runs stay in this process, in a scratch folder."""
    from contextlib import nullcontext

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(options, "worker_for", lambda _: nullcontext())
    monkeypatch.setattr(choice, "local_executor", lambda *_: nullcontext(HERE))


@pytest.fixture
def command(here, monkeypatch, capsys):
    """Runs `psnakes` in this process, in a scratch folder. Returns (code, stdout, stderr)."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["psnakes", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def sky():
    """NSIDE 128, which makes 44 patches or so."""
    return make_sky(128, 80.0, 200.0, 300, seed=1, places=poles_and_seam(6))


@pytest.fixture(scope="session")
def sky_config(sky, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    (folder / "config.yaml").write_text(yaml.safe_dump({"maps": [sky.write(folder / "sky.fits")]}))
    return folder / "config.yaml"


@pytest.fixture(scope="session")
def finished_run(sky_config):
    """Read it, or copy it first."""
    run_survey(Request.of(sky_config), Folder.at(sky_config.parent / "run"), HERE)
    return sky_config.parent / "run"


@pytest.fixture(scope="session")
def field_config(tmp_path_factory):
    """9 patches, for services that are slow for each task or each file."""
    field, folder = Field(200), tmp_path_factory.mktemp("field")
    places = np.random.default_rng(0).uniform(-90, 90, (20, 2))
    image = field.noise() + sum(field.source(*place, 6, 4.0) for place in places)
    maps = [{"path": field.write(folder / "field.fits", image), "fwhm": "4 arcmin"}]
    (folder / "config.yaml").write_text(
        yaml.safe_dump({"maps": maps, "tiling": {"patch_size": 80}})
    )
    return folder / "config.yaml"


@pytest.fixture(scope="session")
def field_run(field_config):
    table = run_survey(Request.of(field_config), Folder.at(field_config.parent / "run"), HERE)
    assert table.meta["NPATCH"] == 9 and len(table) > 15
    return field_config.parent / "run"


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip(f"the real maps are not in {DATA}")
    return DATA


@pytest.fixture
def searched(monkeypatch):
    """The patches that get searched. Those in `.failing` raise."""

    from psnakes_dist.survey import tasks

    class Log(list):
        failing = frozenset()

    log, search = Log(), tasks.process_patch

    def logged(plan, manifest, index, *more):
        log.append(index)
        if index in log.failing:
            raise ArithmeticError("on purpose")
        return search(plan, manifest, index, *more)

    monkeypatch.setattr(tasks, "process_patch", logged)
    monkeypatch.setattr("psnakes_dist.survey.epochs.pipeline.process_patch", logged)
    return log
