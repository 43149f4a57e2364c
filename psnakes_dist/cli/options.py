"""The arguments that several commands share, and the settings that they stand for."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from psnakes_dist.errors import InputError
from psnakes_dist.io.paths import as_path

if TYPE_CHECKING:
    from astropy.table import Table

    from psnakes_dist.products.listed_sources import Listed
    from psnakes_dist.settings.config import Config

MapPath = Annotated[Path | None, Argument(metavar="[MAP]", help="A HEALPix or WCS FITS file.")]
RunFolder = Annotated[str, Argument(metavar="RUN", help="A run folder.")]
Out = Annotated[str, Option(metavar="RUN", help="The run folder: a path or an s3:// URL.")]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="A settings file.")]
Fwhm = Annotated[
    str | None, Option(metavar="ANGLE", help="The beam as it stands in the map, like 7.22arcmin.")
]
BeamFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A b_ell file or an image of the PSF, in place of --fwhm."),
]
Inputs = Annotated[
    list[Path] | None,
    Option(metavar="PATH", help="Where the run's inputs have moved to: a file or a folder."),
]
Frequency = Annotated[str | None, Option(metavar="FREQ", help="Like 143GHz.")]
Unit = Annotated[
    str | None, Option("--unit", metavar="UNIT", help="In place of the header's, like K_CMB.")
]
Frame = Annotated[
    str | None,
    Option(
        "--frame",
        metavar="FRAME",
        help="galactic, equatorial or ecliptic, in place of the header's.",
    ),
]
ClusterConfig = Annotated[
    Path | None,
    Option("--config", metavar="FILE", help="A settings file, whose `cluster` is used."),
]
Mask = Annotated[Path | None, Option(metavar="FILE", help="A map that is 1 where data are kept.")]
FlagMask = Annotated[
    Path | None, Option(metavar="FILE", help="Like --mask, but rows are flagged and not removed.")
]
TableFile = Annotated[Path, Option(metavar="FILE", help="A .fits, .ecsv, .csv, .vot or .mrt file.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting. May be repeated.")
]
Workers = Annotated[int | None, Option(metavar="N", help="By default, one for each core.")]
Cluster = Annotated[
    str | None,
    Option(
        metavar="SPEC", help="local, a scheduler's address or file, slurm, pbs, sge, lsf or ray."
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the run that is in the folder.")]
ReplaceFile = Annotated[bool, Option("--overwrite", help="Replace the file.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Of the random numbers.")]
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="OURS=THEIRS", help="Name a column of the table, like flux=Flux_K."),
]
Catalogue = Annotated[str, Argument(metavar="CATALOGUE", help="A run folder, or any table.")]
Where = Annotated[
    str, Option(metavar="TERMS", help="Only the rows that meet every term, like 'snr>5'.")
]
MinLatitude = Annotated[
    str | None, Option(metavar="ANGLE", help="Keep only |b| above this, like 20deg.")
]


def worker_for(cluster: str | None) -> AbstractContextManager[None]:
    """Around a run: its first local worker loads the detector while the command reads the maps."""
    from psnakes_dist.compute.workers import preloaded_worker

    is_local = cluster in (None, "local")
    return preloaded_worker("psnakes_dist.survey.graph:warm_up") if is_local else nullcontext()


def settings_from(
    map_path: Path | None, file: Path | None, assignments: list[str] | None, **flags: object
) -> "Config":
    """The settings file, changed by the flags and then by each --set."""
    from psnakes_dist.settings.loading import load_config, names_settings, parse_assignment

    if file is None and map_path is not None and names_settings(map_path):
        map_path, file = None, map_path
    if flags.get("fwhm") and flags.get("beam"):
        raise InputError("Give only one of --fwhm and --beam.")
    keys = {"workers": "cluster.workers", "cluster": "cluster.spec"}
    changes = {"maps.0.path": map_path} | {
        keys.get(name, name): value for name, value in flags.items()
    }
    changes = {key: value for key, value in changes.items() if value is not None}
    config = load_config(file, changes | dict(map(parse_assignment, assignments or [])))
    for name, value in {
        "MAP": map_path,
        "--fwhm": flags.get("fwhm"),
        "--beam": flags.get("beam"),
        "--frequency": flags.get("frequency"),
    }.items():
        if value is not None and len(config.maps) > 1 and not config.epochs:
            raise InputError(
                f"{name} is for one map, and the settings have several. Use --set maps.N.KEY=VALUE."
            )
    return config


def quantity(flag: str, text: str, kind: str, example: str) -> float:
    """An angle in arcmin, or a frequency in GHz."""
    from psnakes_dist.settings.quantities import positive_quantity

    return positive_quantity(flag, text, kind, example)


def column_names(columns: list[str] | None) -> dict[str, str]:
    """The table's own name for each of ours that --column gives."""
    pairs = [text.partition("=") for text in columns or []]
    if not all(theirs for _, _, theirs in pairs):
        raise InputError("--column takes OURS=THEIRS, like --column flux=Flux_K.")
    return {ours.strip().lower(): theirs for ours, _, theirs in pairs}


def table_from(
    path: Path, columns: list[str] | None = None, redshifts: bool = False, others: bool = False
) -> "Table":
    """Read a table of sources, and print what had to be assumed."""
    from psnakes_dist.catalogue.reading.sources import read_sources
    from psnakes_dist.cli.terminal import note

    table = read_sources(path, column_names(columns), redshifts, others)
    for assumption in table.meta.pop("notes"):
        note(assumption)
    return table


def listed_from(catalogue: str, where: str, columns: list[str] | None = None) -> "Listed":
    """The same for a run or a table, and only the rows that pass a filter."""
    from psnakes_dist.cli.terminal import note
    from psnakes_dist.products.listed_sources import listed

    sources = listed(catalogue, where, column_names(columns))
    for text in sources.notes:
        note(text)
    return sources


def write_table(table: "Table", path: Path, overwrite: bool) -> None:
    """Write a table in the format that the file's suffix names."""
    from psnakes_dist.catalogue.writing.writers import encode
    from psnakes_dist.store.folder import Folder

    check_output(path, overwrite)
    Folder.at(path.parent).write(path.name, encode(table, path.name))


def check_output(path: Path, overwrite: bool, *inputs: Path | None, run: str | None = None) -> None:
    """Even --overwrite replaces none of the command's `inputs`, nor what a `run` was made from."""
    if as_path(path).exists():
        from psnakes_dist.products import output_files

        output_files.check_output(path, overwrite, *inputs, run=run)
