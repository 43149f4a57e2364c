import pytest

from benchmarks.browser import chromium
from tests.needs import package, program
from tests.report.using import reduction_of, written


@pytest.fixture(scope="module")
def browser():
    program("chromium"), package("playwright")
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="session")
def whole_sky(finished_run, tmp_path_factory):
    """A report's path, and its catalogue."""
    reduction = reduction_of(finished_run)
    return written(reduction, tmp_path_factory.mktemp("report")), reduction.table
