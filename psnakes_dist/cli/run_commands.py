"""run, submit, lightcurves and inspect."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.terminal import interruptible, say
from psnakes_dist.errors import InputError

DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the queue's job script, and stop.")]


def run(
    map_path: o.MapPath = None,
    out: o.Out = "run",
    config: o.ConfigFile = None,
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    mask: o.Mask = None,
    assignments: o.Set = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.Overwrite = False,
    dry_run: DryRun = False,
    flag_mask: o.FlagMask = None,
    frame: o.Frame = None,
) -> None:
    """Make the catalogue of a map. The same command resumes a run."""
    with (
        interruptible("Run the same command, without --overwrite, to resume."),
        o.worker_for(cluster),
    ):
        from psnakes_dist.cli.running import run_and_summarise
        from psnakes_dist.plan.compute import compute_of

        flags = {"fwhm": fwhm, "beam": beam, "frequency": frequency, "unit": unit, "mask": mask}
        settings = o.settings_from(
            map_path,
            config,
            assignments,
            **flags,
            flag_mask=flag_mask,
            frame=frame,
            workers=workers,
            cluster=cluster,
        )
        if not dry_run:
            run_and_summarise(settings, out, overwrite)
        elif (compute := compute_of(settings.cluster)).job:
            from psnakes_dist.compute.queues.credentials import key_files
            from psnakes_dist.compute.queues.job_scripts import Scripts

            compute = replace(compute, tls=compute.tls or key_files(Path("KEYS")))
            say(Scripts(compute).for_workers("tls://SCHEDULER:PORT", "NAME"))
        else:
            raise InputError(
                "--dry-run shows a queue's job script. To see the plan, use `psnakes inspect`."
            )


def submit(
    map_path: o.MapPath = None,
    out: o.Out = "run",
    config: o.ConfigFile = None,
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    mask: o.Mask = None,
    assignments: o.Set = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.Overwrite = False,
    flag_mask: o.FlagMask = None,
    frame: o.Frame = None,
) -> None:
    """Hand a run to a queue or a Dask scheduler, and return at once."""
    with interruptible("See `psnakes status` for whether the job was handed over."):
        from psnakes_dist.cli.running import submit_and_explain

        flags = {"fwhm": fwhm, "beam": beam, "frequency": frequency, "unit": unit, "mask": mask}
        submit_and_explain(
            o.settings_from(
                map_path,
                config,
                assignments,
                **flags,
                flag_mask=flag_mask,
                frame=frame,
                workers=workers,
                cluster=cluster,
            ),
            out,
            overwrite,
        )


def lightcurves(
    maps: Annotated[
        list[Path] | None, typer.Argument(metavar="[MAPS]", help="The epochs, or a quoted pattern.")
    ] = None,
    out: o.Out = "run",
    config: o.ConfigFile = None,
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    mask: o.Mask = None,
    frame: o.Frame = None,
    assignments: o.Set = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.Overwrite = False,
    detach: Annotated[
        bool, typer.Option("--detach", help="Hand it over as `submit` does, and return at once.")
    ] = False,
) -> None:
    """Light curves and transients from many epochs. The same command resumes, or adds epochs."""
    with (
        interruptible("Run the same command, without --overwrite, to resume."),
        nullcontext() if detach else o.worker_for(cluster),
    ):
        from psnakes_dist.cli.running import run_and_summarise, submit_and_explain
        from psnakes_dist.settings.loading import names_settings

        flags = {"fwhm": fwhm, "beam": beam, "frequency": frequency, "unit": unit, "mask": mask}
        if config is None and maps and names_settings(maps[0]):
            config, *maps = maps
        settings = o.settings_from(
            None,
            config,
            assignments,
            maps=maps or None,
            epochs=True,
            **flags,
            frame=frame,
            workers=workers,
            cluster=cluster,
        )
        (submit_and_explain if detach else run_and_summarise)(settings, out, overwrite)


def inspect(
    map_path: o.MapPath = None,
    config: o.ConfigFile = None,
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    mask: o.Mask = None,
    assignments: o.Set = None,
    frame: o.Frame = None,
) -> None:
    """Show what is read from a map, and the plan: patches, disk and memory."""
    from psnakes_dist.cli.describing import describe

    describe(
        o.settings_from(
            map_path,
            config,
            assignments,
            fwhm=fwhm,
            beam=beam,
            frequency=frequency,
            unit=unit,
            mask=mask,
            frame=frame,
        )
    )
