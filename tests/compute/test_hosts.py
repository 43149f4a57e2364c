"""A scheduler and workers on three hosts that share no disk. benchmarks/hosts.py has the checks."""

import pytest

from benchmarks.hosts import on_hosts
from tests.needs import namespaces, package, program


@pytest.mark.outside
def test_three_hosts_give_a_local_runs_rows_whatever_befalls_them(tmp_path):
    namespaces(), program("nsenter"), package("moto"), package("s3fs")
    printed = on_hosts(tmp_path, nside=256, patch_size=128, timeout=600)
    assert printed.count("as a local run's") == 3 and "MISSED" not in printed
