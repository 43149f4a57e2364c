"""subtract and mask."""

from pathlib import Path
from typing import Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.terminal import interruptible, note, say

Map = Annotated[Path, typer.Argument(metavar="MAP", help="A HEALPix or WCS FITS file.")]
MapFile = Annotated[Path, typer.Option(metavar="FILE", help="A .fits file, with the map's pixels.")]


def subtract(
    catalogue: o.Catalogue,
    sky: Map,
    out: MapFile,
    where: o.Where = "",
    fwhm: o.Fwhm = None,
    beam: o.BeamFile = None,
    frequency: o.Frequency = None,
    unit: o.Unit = None,
    frame: o.Frame = None,
    index: Annotated[
        float | None,
        typer.Option(
            min=-10, max=10, metavar="POWER", help="The sources' spectral index, for another band."
        ),
    ] = None,
    assignments: o.Set = None,
    columns: o.Columns = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.ReplaceFile = False,
) -> None:
    """Take the sources of a run or a table out of any map."""
    from psnakes_dist.plan.compute import compute_of
    from psnakes_dist.plan.products.other_map import OtherMap
    from psnakes_dist.products import subtraction
    from psnakes_dist.products.output_files import check_map_file

    flags = {"fwhm": fwhm, "beam": beam, "frequency": frequency, "unit": unit, "frame": frame}
    config = o.settings_from(sky, None, assignments, **flags, workers=workers, cluster=cluster)
    check_map_file(out, overwrite, catalogue, *(other := OtherMap.of(config)).files)
    sources = o.listed_from(catalogue, where, columns)
    new, notes = subtraction.subtract(sources, other, index)
    for text in notes:
        note(text)
    with interruptible("Nothing was written."):
        new.write(out, compute_of(config.cluster))
    say(f"Wrote {out}, less {len(sources.table):,} sources.")


def mask(
    catalogue: o.Catalogue,
    sky: Map,
    out: MapFile,
    radius: Annotated[str, typer.Option(metavar="ANGLE", help="Of each hole, like 5arcmin.")],
    where: o.Where = "",
    grow_from: Annotated[
        str | None,
        typer.Option(metavar="FLUX", help="Brighter sources get larger holes. Like 100mJy."),
    ] = None,
    growth: Annotated[
        float | None,
        typer.Option(metavar="POWER", help="Of the flux, that those radii go as. By default 1/3."),
    ] = None,
    apodise: Annotated[
        str | None,
        typer.Option(metavar="ANGLE", help="The width of a cosine edge around each hole."),
    ] = None,
    frame: o.Frame = None,
    assignments: o.Set = None,
    columns: o.Columns = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    overwrite: o.ReplaceFile = False,
) -> None:
    """A mask of the sources of a run or a table, on any map's pixels."""
    from psnakes_dist.plan.compute import compute_of
    from psnakes_dist.plan.products.holes import holes_of
    from psnakes_dist.plan.products.other_map import OtherMap
    from psnakes_dist.products import masks
    from psnakes_dist.products.output_files import check_map_file

    holes = holes_of(radius, grow_from, growth, apodise)
    config = o.settings_from(sky, None, assignments, frame=frame, workers=workers, cluster=cluster)
    check_map_file(out, overwrite, catalogue, *(other := OtherMap.of(config)).files)
    sources = o.listed_from(catalogue, where, columns)
    with interruptible("Nothing was written."):
        area, whole = masks.mask(sources, other, holes).write(out, compute_of(config.cluster))
    lost = area / whole
    say(f"Wrote {out}, with holes for {len(sources.table):,} sources: {lost:.2%} of the map.")
