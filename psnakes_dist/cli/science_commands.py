"""mass and selection."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.terminal import SOME_FAILED, note, say, say_table
from psnakes_dist.rounding import plain

if TYPE_CHECKING:
    from psnakes_dist.products.selection import Selection
    from psnakes_dist.survey.reduce.reduction import Reduction


def mass(
    run: o.RunFolder,
    clusters: Annotated[Path, typer.Argument(metavar="TABLE", help="With positions, and z.")],
    out: o.TableFile,
    radius: Annotated[
        str | None,
        typer.Option(metavar="ANGLE", help="Of a match. By default, a beam or 4 position errors."),
    ] = None,
    config: o.ConfigFile = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting of `mass`, like bias=0.8."),
    ] = None,
    columns: o.Columns = None,
    overwrite: o.ReplaceFile = False,
) -> None:
    """M500 of a run's clusters, from their redshifts and a scaling relation."""
    from psnakes_dist.plan.products.relation import relation_of
    from psnakes_dist.products.masses import masses
    from psnakes_dist.settings.loading import parse_assignment

    o.check_output(out, overwrite, clusters, config, run=run)
    reach = None if radius is None else o.quantity("--radius", radius, "angle", "5arcmin")
    reduction, changes = _reduced(run), dict(map(parse_assignment, assignments or []))
    relation = relation_of(reduction.store.manifest.settings, config, changes)
    table = masses(
        reduction, o.table_from(clusters, columns, redshifts=True, others=True), relation, reach
    )
    o.write_table(table, out, overwrite)
    notes, cosmology = Counter(table["note"].tolist()), relation.cosmology
    say(f"Wrote {len(table):,} rows to {out}, and {notes.pop('', 0):,} of them have a mass.")
    for cause, count in notes.most_common():
        say(f"  {count:,} without one: {cause}")
    say(
        f"Masses are for a hydrostatic bias of 1 - b = {relation.bias:g}, with H0 = "
        f"{cosmology.H0.value:g} km/s/Mpc and Om0 = {cosmology.Om0:g}."
    )
    _exit_if_incomplete(reduction)


def selection(run: o.RunFolder, out: o.TableFile, overwrite: o.ReplaceFile = False) -> None:
    """Area against depth, completeness, and corrected counts, from a run's own noise."""
    from psnakes_dist.catalogue.writing.writers import encode_several
    from psnakes_dist.products.selection import selection_of
    from psnakes_dist.store.folder import Folder

    o.check_output(out, overwrite, run=run)
    found = selection_of(reduction := _reduced(run))
    files = encode_several(found.tables(), out.name)
    for name in files:
        o.check_output(out.with_name(name), overwrite, run=run)
    for name, content in files.items():
        Folder.at(out.parent).write(name, content)
    for own in filter(None, (found, found.dusty)):
        _say_levels(own)
    paths = ", ".join(str(out.with_name(name)) for name in files)
    say(f"\nWrote the tables {', '.join(found.tables())} to {paths}.")
    _exit_if_incomplete(reduction)


def _reduced(run: str) -> "Reduction":
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.store.store import Store
    from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
    from psnakes_dist.survey.reduce.reduction import reduce_run

    store = Store.open(Folder.at(run))
    note(kept_rows_note(store.manifest))
    return reduce_run(store)


def _exit_if_incomplete(reduction: "Reduction") -> None:
    if reduction.missing:
        say(f"{len(reduction.missing):,} patches have no result, and are left out. Resume the run.")
        raise typer.Exit(SOME_FAILED)


def _say_levels(found: "Selection") -> None:
    unit, depth = found.completeness[found.quantity].unit or "map unit", found.depth
    middle = f"{plain(depth['depth'][len(depth) // 2])} {depth['depth'].unit or ''}".strip()
    area = f"{plain(depth.meta['AREA'], 4)} deg² were searched"
    subject = f"For {found.subject}: " * bool(found.subject)
    say(f"{subject}{area}. {depth['depth'].description}, in the median: {middle}.")
    rows = [
        ([] if size is None else [plain(size)])
        + [plain(level) if (level := found.level(curve, share)) else "-" for share in (0.5, 0.9)]
        for size, curve in list(found.curves().items())[::3]
    ]
    headings = [f"{share} are found at {found.quantity} ({unit})" for share in ("half", "90%")]
    say_table(["radius (arcmin)"] * (len(rows[0]) > 2) + headings, rows)
