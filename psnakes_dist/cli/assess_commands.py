"""measure, inject and score."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.assessments import say_injection, say_score
from psnakes_dist.cli.terminal import interruptible, note, say, say_json, warn
from psnakes_dist.errors import InputError, with_flags
from psnakes_dist.io.paths import as_path
from psnakes_dist.rounding import plain

if TYPE_CHECKING:
    from psnakes_dist.survey.jobs.reopening import Reopened


class Rule(StrEnum):
    position = "position"
    box = "box"


def measure(
    out: o.TableFile,
    run: Annotated[
        str, typer.Argument(metavar="[RUN|MAP]", help="Leave it out for the maps of --config.")
    ],
    positions: Annotated[
        Path | None, typer.Argument(metavar="TABLE", help="With ra and dec, or glon and glat.")
    ] = None,
    columns: o.Columns = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.ReplaceFile = False,
    inputs: o.Inputs = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Settings. With a run, only their `cluster` counts."),
    ] = None,
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    mask: o.Mask = None,
    frame: o.Frame = None,
    assignments: o.Set = None,
) -> None:
    """Forced photometry at the positions in a table, in a run or in any map; and their stack."""
    from psnakes_dist.catalogue.stacks import COUNT, stacks_in
    from psnakes_dist.plan.compute import compute_for
    from psnakes_dist.plan.request import Request
    from psnakes_dist.products import photometry

    if positions is None and config is None:
        raise InputError("Give a run or a map, and then a table; or a table and --config.")
    sky, positions = (None, Path(run)) if positions is None else (run, positions)
    flags = {"fwhm": fwhm, "beam": beam, "frequency": frequency, "unit": unit, "mask": mask}
    if sky and as_path(sky).is_dir():
        if any([*flags.values(), frame, assignments]):
            raise InputError("A run has its own settings. To give others, name its map instead.")
        o.check_output(out, overwrite, positions, config, run=sky)
        opened = _reopened(sky, inputs)
        maps = photometry.Maps(opened.plan, opened.inputs, opened.store)
        compute = compute_for(opened.store.manifest.settings, workers, cluster, config)
    else:
        path = Path(sky) if sky else None
        more = {"frame": frame, "workers": workers, "cluster": cluster}
        request = Request.of(o.settings_from(path, config, assignments, **flags, **more))
        o.check_output(out, overwrite, positions, config, path, *request.inputs)
        maps, compute = photometry.Maps.of(request), request.compute
        for text in maps.plan.notes:
            note(with_flags(text))
    wanted = o.table_from(positions, columns, others=True)
    with interruptible("Nothing was written."):
        table = photometry.measure(maps, wanted, compute)
    o.write_table(table, out, overwrite)
    blank = table["amplitude"].mask.sum()
    unmeasured = f" At {blank:,} the map has no data, and they are blank." if blank else ""
    say(f"Wrote {len(table):,} rows to {out}.{unmeasured}")
    for name, mean, error in stacks_in(table) if table.meta[COUNT] > 1 else ():
        unit = f" {table[name].unit or ''}".rstrip()
        say(f"The stack of {name}, by inverse variance: {plain(mean)} ± {plain(error, 2)}{unit}")


def inject(
    run: o.RunFolder,
    sources: Annotated[
        int,
        typer.Option(min=10, max=10**7, metavar="N", help="How many to inject, if there is room."),
    ] = 2000,
    flux: Annotated[
        tuple[str, str] | None,
        typer.Option(
            metavar="LOW HIGH",
            help="Like 50mJy 2Jy, or peaks in the map's unit. By default, S/N 1.5 to 40.",
        ),
    ] = None,
    min_latitude: o.MinLatitude = None,
    seed: o.Seed = 0,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    as_json: o.Json = False,
    inputs: o.Inputs = None,
    config: o.ClusterConfig = None,
) -> None:
    """Measure a run's completeness, flux bias and purity, on its own map."""
    from psnakes_dist.assess import inject as injection
    from psnakes_dist.plan.compute import compute_for
    from psnakes_dist.report.writing import write_report_safely
    from psnakes_dist.survey.reduce.reduction import reduce_run

    opened = _reopened(run, inputs)
    store = opened.store
    campaign = injection.campaign_of(opened, sources, flux, _latitude(min_latitude), seed)
    with interruptible("The run itself is untouched."):
        summary = injection.inject(
            opened, campaign, compute_for(store.manifest.settings, workers, cluster, config), warn
        )
    write_report_safely(reduce_run(store))
    if as_json:
        say_json(summary)
    else:
        say_injection(summary)
        say(f"\nEach source is in {run}/injections.fits")


def _reopened(run: str, inputs: list[Path] | None) -> "Reopened":
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.store.store import Store
    from psnakes_dist.survey.jobs.reopening import reopen

    opened = reopen(Store.open(Folder.at(run)), inputs or ())
    for text in opened.notes:
        note(text)
    return opened


def score(
    catalogue: Annotated[
        Path, typer.Argument(metavar="CATALOGUE", help="A table, or a run folder.")
    ],
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="The table to take as true.")
    ],
    rule: Annotated[
        Rule, typer.Option(help="Match by position, or by the paper's 3-sigma box.")
    ] = Rule.position,
    radius: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="Of a match: like 5arcmin, or pixels. By default, twice the source's.",
        ),
    ] = None,
    min_latitude: o.MinLatitude = None,
    min_snr: Annotated[
        float | None, typer.Option(metavar="S/N", help="Keep only the catalogue's rows above this.")
    ] = None,
    columns: o.Columns = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the matched pairs.")
    ] = None,
    overwrite: o.ReplaceFile = False,
    as_json: o.Json = False,
) -> None:
    """Compare a catalogue with a reference table, one to one. --column names the reference's."""
    from psnakes_dist.assess import score as scoring

    if out is not None:
        o.check_output(out, overwrite, catalogue, reference)
    tables, reach = [o.table_from(catalogue), o.table_from(reference, columns)], None
    unplaced = sum(table.meta["unplaced"] for table in tables)
    if radius is not None:
        in_pixels = (
            not all("ra" in table.colnames for table in tables)
            and radius.replace(".", "", 1).isdecimal()
        )
        reach = float(radius) if in_pixels else o.quantity("--radius", radius, "angle", "5arcmin")
    if min_latitude is not None:
        tables = [
            table[scoring.away_from_the_plane(table, _latitude(min_latitude))] for table in tables
        ]
    if min_snr is not None:
        if "snr" not in tables[0].colnames:
            raise InputError(f"--min-snr needs a column snr in {catalogue}.")
        tables[0] = tables[0][tables[0]["snr"] > min_snr]
    result = scoring.score(tables[0], tables[1], "box" if rule is Rule.box else "position", reach)
    if out is not None:
        o.write_table(result.table(), out, overwrite)
    figures = result.figures() | ({"left_out_for_no_position": unplaced} if unplaced else {})
    if as_json:
        say_json(figures)
    else:
        say_score(figures, "arcmin" if "ra" in tables[0].colnames else "pixels")


def _latitude(text: str | None) -> float:
    return 0.0 if text is None else o.quantity("--min-latitude", text, "angle", "20deg") / 60
