"""Surveys on a real Slurm that outlast three wall times: waited for, and detached. Needs root."""

import argparse
import re
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import yaml

from benchmarks.processes import isolated, patches_done, psnakes, row_bytes, slowly
from benchmarks.skies import make_sky
from benchmarks.verdicts import Verdicts

SLURM_CONF = """ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={0}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
ReturnToService=2
SchedulerParameters=batch_sched_delay=0
MailProg=/bin/true
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/ctld.pid
SlurmdPidFile={0}/d.pid
SlurmctldLogFile={0}/ctld.log
SlurmdLogFile={0}/d.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
DAEMONS = """
mungekey -c -k $PWD/munge.key
munged --force --key-file $PWD/munge.key --socket $PWD/munge.sock --pid-file $PWD/munge.pid \
    --log-file $PWD/munge.log --seed-file $PWD/munge.seed
mkdir state spool
slurmctld
slurmd
"""
# No job may be left behind.
EMPTIED = """
for _ in $(seq 100); do test -z "$(squeue -h)" && exit; sleep 0.2; done
squeue
exit 1
"""
WAYS = {
    "waited": "psnakes run --config survey.yaml --out run",
    "detached": "psnakes submit --config survey.yaml --out run\npsnakes status run --watch",
}


@contextmanager
def queue_folder(config, preload="", **cluster):
    """A folder with survey.yaml for jobs of two cores, whose workers first run `preload`."""
    # munge and Slurm want short paths for their sockets.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(SLURM_CONF.format(folder))
        (folder / "preload.py").write_text(preload)
        queue = {"queue": "debug", "worker-extra-args": ["--preload", f"{folder}/preload.py"]}
        (folder / "dask").mkdir()
        cluster = {"spec": "slurm", "cores": 2, "timeout": "120s"} | cluster
        own = {"jobqueue": {cluster["spec"]: queue}}
        (folder / "dask/jobqueue.yaml").write_text(yaml.safe_dump(own))
        settings = yaml.safe_load(Path(config).read_text()) | {"cluster": cluster}
        (folder / "survey.yaml").write_text(yaml.safe_dump(settings))
        yield folder


def on_slurm(script, folder, timeout=240, **variables):
    """What the script prints."""
    places = {"SLURM_CONF": folder / "slurm.conf", "DASK_CONFIG": folder / "dask"}
    return isolated(DAEMONS + script + EMPTIED, folder, timeout, **places | variables)


def jobs_started(folder):
    return len(re.findall(r"Launching batch job", (folder / "d.log").read_text()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--walltime", type=int, default=60, help="seconds")
    walltime, verdicts = parser.parse_args().walltime, Verdicts()
    with tempfile.TemporaryDirectory() as name:
        config, calm = Path(name, "config.yaml"), Path(name, "calm")
        sky = make_sky(256, 40, 200, 1500).write(Path(name, "sky.fits"))
        # With small patches, a shard of eight slowed ones fits well within a wall time.
        config.write_text(yaml.safe_dump({"maps": [sky], "tiling": {"patch_size": 88}}))
        psnakes("run", "--config", config, "--out", calm).check_returncode()
        preload = slowly(4 * 3 * walltime / patches_done(calm))
        for way, script in WAYS.items():
            with queue_folder(config, preload, workers=4, walltime=f"{walltime}s") as folder:
                start = time.monotonic()
                on_slurm(script, folder, 20 * walltime)
                print(f"{way}: {patches_done(calm)} patches, in {jobs_started(folder)} jobs")
                verdicts.check("wall times", (time.monotonic() - start) / walltime, least=3)
                verdicts.check(
                    "the same rows", row_bytes(folder / "run") == row_bytes(calm), least=1
                )
    verdicts.exit()


if __name__ == "__main__":
    main()
