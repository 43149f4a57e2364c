"""match, mass and selection."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.terminal import SOME_FAILED, note, say, say_table
from psnakes_dist.rounding import plain

if TYPE_CHECKING:
    from psnakes_dist.products.selection.completeness import Selection
    from psnakes_dist.survey.reduce.reduction import Reduction

Radius = Annotated[
    str | None,
    typer.Option(metavar="ANGLE", help="The largest offset. By default, a beam or 5 errors."),
]


def match(
    catalogue: o.Catalogue,
    other: Annotated[str, typer.Argument(metavar="OTHER", help="A run folder, or any table.")],
    out: o.TableFile,
    where: o.Where = "",
    error: Annotated[
        str | None,
        typer.Option(
            metavar="ANGLE", help="Of the other's positions along one axis, like 2arcsec."
        ),
    ] = None,
    radius: Radius = None,
    columns: o.Columns = None,
    overwrite: o.ReplaceFile = False,
) -> None:
    """Each row's counterparts in another catalogue, with their probabilities."""
    from psnakes_dist.products.matches import matches

    for given in (catalogue, other):
        o.check_output(out, overwrite, Path(given))
    angles = _angle("--radius", radius), _angle("--error", error)
    sources = o.listed_from(catalogue, where)
    table = matches(sources, o.listed_from(other, "", columns), *angles)
    o.write_table(table, out, overwrite)
    say(
        f"Wrote {out}. Of {len(sources.table):,} sources, {table['best'].sum():,} have a likely "
        f"counterpart, and {table.meta['NMATCH']:,.1f} are expected to have one."
    )
    say(f"The offsets scatter by {plain(table.meta['SCATTER'])} arcmin beyond the errors.")


def mass(
    run: o.RunFolder,
    clusters: Annotated[Path, typer.Argument(metavar="TABLE", help="With positions, and z.")],
    out: o.TableFile,
    radius: Radius = None,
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
    from psnakes_dist.products.masses.table import masses
    from psnakes_dist.settings.loading import parse_assignment

    o.check_output(out, overwrite, clusters, config, run=run)
    reach = _angle("--radius", radius)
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


def selection(
    run: o.RunFolder,
    out: o.TableFile,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="TERMS", help="Of a sample, like 'snr_fixed>5 |glat|>20'."),
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A map that is 1 on the sample's sky.")
    ] = None,
    frame: Annotated[
        str | None, typer.Option("--frame", metavar="FRAME", help="Of the mask, if it names none.")
    ] = None,
    min_latitude: o.MinLatitude = None,
    likelihoods: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Also write what cosmocnc and SOLikeT read."),
    ] = None,
    overwrite: o.ReplaceFile = False,
) -> None:
    """Area against depth, completeness, and corrected counts, from a run's own noise."""
    from psnakes_dist.catalogue.writing.writers import encode_several
    from psnakes_dist.products.output_files import write_files
    from psnakes_dist.products.selection.completeness import selection_of
    from psnakes_dist.products.selection.likelihood_files import likelihood_files
    from psnakes_dist.products.selection.sample import sample_of

    o.check_output(out, overwrite, mask, run=run)
    latitude = _angle("--min-latitude", min_latitude)
    chosen = sample_of(" ".join(where or ()), mask, frame, latitude)
    found = selection_of(reduction := _reduced(run), chosen)
    files = {
        out.with_name(name): own for name, own in encode_several(found.tables(), out.name).items()
    }
    paths = ", ".join(map(str, files))
    if likelihoods:
        files |= {
            likelihoods / name: own for name, own in likelihood_files(found, reduction).items()
        }
    write_files(files, overwrite, mask, run=run)
    for own in filter(None, (found, found.dusty)):
        _say_levels(own)
    say(f"\nWrote the tables {', '.join(found.tables())} to {paths}.")
    if likelihoods:
        say(f"The files for likelihoods are in {likelihoods}.")
    _exit_if_incomplete(reduction)


def _angle(flag: str, text: str | None) -> float | None:
    return None if text is None else o.quantity(flag, text, "angle", "5arcmin")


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
    area = f"{plain(depth.meta['AREA'], 4)} deg² of the sample were searched"
    subject = f"For {found.subject}: " * bool(found.subject)
    say(f"{subject}{area}. {depth['depth'].description}, in the median: {middle}.")
    rows = [
        ([] if size is None else [plain(size)])
        + [plain(level) if (level := found.level(curve, share)) else "-" for share in (0.5, 0.9)]
        for size, curve in list(found.curves().items())[::3]
    ]
    headings = [f"{share} are found at {found.quantity} ({unit})" for share in ("half", "90%")]
    say_table(["radius (arcmin)"] * (len(rows[0]) > 2) + headings, rows)
