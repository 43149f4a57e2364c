"""What the job that `psnakes submit` puts in a queue runs.

Its arguments are the run folder, the job's number, the seal of its request, and the seconds spent.
"""

import sys
import time
from contextlib import suppress
from urllib.parse import unquote

from psnakes_dist.cli.main import explained
from psnakes_dist.cli.terminal import SOME_FAILED, say


def main() -> None:
    """Drive the job that the arguments name."""
    place, number, seal, spent = sys.argv[1:]
    began = time.monotonic() - float(spent)
    with explained(), suppress(KeyboardInterrupt):
        from psnakes_dist.cli.running import Printer
        from psnakes_dist.plan.compute import Compute
        from psnakes_dist.report.writing import write_report_safely
        from psnakes_dist.store.folder import Folder
        from psnakes_dist.store.jobs import Job
        from psnakes_dist.survey.driver import drive

        job = Job(Folder.at(unquote(place, errors="surrogateescape")), int(number))
        table = drive(job, seal, began, Printer(Compute(), job.folder), write_report_safely)
        say("This job is over." if table is None else f"Done: {len(table):,} sources.")
        sys.exit(SOME_FAILED if table is not None and table.meta["NFAILED"] else 0)
    sys.exit("The queue ended this job. Submit it again to resume.")


if __name__ == "__main__":
    main()
