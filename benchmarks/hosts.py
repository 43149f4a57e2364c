"""A scheduler and workers on several hosts that share no disk, over TLS, with moto as the bucket.

The rows and the maps must be a local run's, whatever befalls a host or a token. Needs root.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import yaml
from distributed import Security

from benchmarks.counted_s3 import counted_s3
from benchmarks.namespaces import SWITCH, hosts, start_switch
from benchmarks.processes import DASK, PSNAKES, isolated, psnakes, row_bytes, wait_until
from benchmarks.verdicts import Verdicts
from benchmarks.workloads import planck_like

MAP, PORT = "surveys/sky.fits", 8786
TLS = ["--protocol", "tls", "--tls-ca-file", "tls.pem", "--tls-cert", "tls.pem"]
# Dask's default is five minutes.
SILENT_FOR = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s"}


class Service:
    """The first host has the scheduler too. The client has one more to itself."""

    def __init__(self, s3, client, workers, settings):
        self.s3, self.client, self.workers = s3, client, workers
        self.address, keys = f"tls://{workers[0].address}:{PORT}", Security.temporary()
        for host in (client, *workers):
            host.write("tls.pem", keys.tls_client_key + keys.tls_client_cert)
        cluster = {"spec": self.address, "tls": {"ca_file": "tls.pem", "cert": "tls.pem"}}
        client.write("survey.yaml", yaml.safe_dump(settings | {"cluster": cluster}))
        quiet = [*TLS, "--dashboard-address", "127.0.0.1:0"]
        scheduler = [*DASK, "scheduler", "--host", workers[0].address, "--port", PORT, *quiet]
        log = workers[0].start(scheduler, stderr=subprocess.PIPE).stderr
        for host in workers:
            options = ["--host", host.address, "--nthreads", 1, *quiet]
            host.start([*DASK, "worker", self.address, *options])
        self.log = []
        threading.Thread(target=lambda: self.log.extend(log), daemon=True).start()
        wait_until(lambda: self.logged("Register worker") >= len(workers), 120)

    def logged(self, text):
        return sum(text in line for line in self.log)

    def psnakes(self, *arguments):
        """The exit code, and all that it prints."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = self.client.start([*PSNAKES, *arguments], **options)
        printed = process.communicate()[0]
        return process.returncode, printed

    def search(self, run, *more, verb="run"):
        return self.psnakes(verb, "--config", "survey.yaml", "--out", f"s3://surveys/{run}", *more)

    def at_first_shard(self, actions):
        """Do to each of some hosts its action, while it is storing a shard for the first time."""
        waiting = {host.address: action for host, action in actions.items()}

        def on_request(host, method, key):
            if method == "PUT" and "/patches/c." in key and (action := waiting.pop(host, None)):
                action()

        self.s3.on_request = on_request
        return waiting

    def is_as_local(self, run, *maps):
        Path("fetched").mkdir(exist_ok=True)
        for name in ("catalogue.fits", *maps):
            Path("fetched", name).write_bytes(self.s3.files.cat_file(f"surveys/{run}/{name}"))
        return row_bytes("fetched") == row_bytes("local") and all(
            Path("fetched", name).read_bytes() == Path("local", name).read_bytes() for name in maps
        )


def without_faults(service, verdicts):
    print("No fault")
    size, start = Path("sky.fits").stat().st_size, time.monotonic()
    code, printed = service.search("plain")
    verdicts.check("rows as a local run's", not code and service.is_as_local("plain"), 1)
    verdicts.check("seconds", time.monotonic() - start)
    sent, requests = (
        sum(counts[MAP, host.address] for host in service.workers)
        for counts in (service.s3.sent, service.s3.requests)
    )
    verdicts.check("the workers' fetches, over the map's bytes", sent / size, most=3)
    verdicts.check("their requests for it", requests)
    verdicts.check("the client's", service.s3.sent[MAP, service.client.address] / size, most=1.1)
    return printed


def with_a_short_cut_and_an_expired_token(service, verdicts):
    print("A link is down for 3 s, and then the workers' token expires")
    s3, cut = service.s3, service.workers[1]

    def expire_at_the_merge(_host, _method, key):
        if "tries-merge" in key:
            s3.expired_for |= {host.address for host in service.workers}

    def cut_for_a_while():
        cut.set_link(False)
        time.sleep(3)
        cut.set_link(True)
        s3.on_request = expire_at_the_merge

    left = service.at_first_shard({cut: cut_for_a_while})
    more = "--set", "output.maps=snr,residual"
    code, printed = service.search("token", *more)
    verdicts.check("it stops, and names the cure", code == 1 and "expired" in printed, 1)
    stored = set(s3.files.find("surveys/token/store.zarr/summaries"))
    s3.expired_for.clear()
    written = set()
    s3.on_request = lambda _, method, key: method == "PUT" and written.add(key)
    code, more_printed = service.search("token", *more, verb="submit")
    code = code or service.psnakes("status", "s3://surveys/token", "--watch")[0]
    same = not code and not left and service.is_as_local("token", "snr.fits", "residual.fits")
    verdicts.check("rows and maps as a local run's, after `submit`", same, 1)
    verdicts.check("shards that were finished", len(stored) - 1, 1)
    verdicts.check("those of them that were searched again", len(stored & written), most=0)
    return printed + more_printed


def with_lost_hosts(service, verdicts):
    print("One host is killed, and another's link is down until the scheduler has given it up")
    *_, cut, killed = service.workers

    def cut_until_given_up():
        cut.set_link(False)
        wait_until(lambda: service.logged(f"Remove worker addr: tls://{cut.address}:"))
        cut.set_link(True)

    left = service.at_first_shard({cut: cut_until_given_up, killed: killed.kill})
    code, printed = service.search("lost")
    same = not code and not left and service.is_as_local("lost")
    verdicts.check("rows as a local run's", same, 1)
    named = sum(f"tls://{host.address}:" in printed for host in (cut, killed))
    verdicts.check("hosts that are named as lost", named * ("start it again" in printed), 1)
    return printed


SCENARIOS = (without_faults, with_a_short_cut_and_an_expired_token, with_lost_hosts)


def inside(nside, patch_size, count, faults):
    sky, verdicts = planck_like(nside, 6000 * nside**2 // 2048**2 + 100), Verdicts()
    settings = {"maps": [sky.write(Path("sky.fits").resolve())]}
    settings["tiling"] = {"patch_size": patch_size}
    Path("survey.yaml").write_text(yaml.safe_dump(settings))
    maps = "--set", "output.maps=snr,residual"
    psnakes("run", "--config", "survey.yaml", "--out", "local", *maps).check_returncode()
    settings["maps"][0]["path"] = f"s3://{MAP}"
    start_switch()
    with counted_s3(SWITCH) as s3, hosts(count + 1, s3.environment | SILENT_FOR) as machines:
        s3.files.put_file("sky.fits", MAP)
        verdicts.check(
            "files that the hosts can see", sum(len(own.files()) for own in machines), most=0
        )
        service = Service(s3, machines[0], machines[1:], settings)
        for scenario in SCENARIOS if faults else SCENARIOS[:1]:
            missed, printed = verdicts.missed, scenario(service, verdicts)
            print(printed * (verdicts.missed > missed), end="")
    verdicts.exit()


def on_hosts(folder, nside, patch_size, count=3, faults=True, timeout=3000):
    """What it prints. Raises a RuntimeError if a target is missed."""
    call = f"from benchmarks.hosts import inside; inside{nside, patch_size, count, faults}"
    return isolated(f"{sys.executable} -c '{call}'", folder, timeout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=512)
    parser.add_argument("--patch-size", type=int, default=128)
    parser.add_argument("--hosts", type=int, default=3)
    parser.add_argument("--no-faults", action="store_true")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(on_hosts(folder, given.nside, given.patch_size, given.hosts, not given.no_faults))


if __name__ == "__main__":
    main()
