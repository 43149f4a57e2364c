"""The catalogue that stands in a run folder."""

import io
import warnings

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.catalogue.columns import Scales
from psnakes_dist.errors import InputError
from psnakes_dist.model.band_spectra import BandSpectra
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.outputs import CATALOGUE


def read_catalogue(folder: Folder) -> Table:
    """catalogue.fits, as a table."""
    return read_table(folder, CATALOGUE)


def read_table(folder: Folder, name: str) -> Table:
    """The first table of a file that a finished run has."""
    content = folder.read(name)
    if content is None:
        raise InputError(f"{folder.location} has no catalogue yet. See `psnakes status`.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = Table.read(
            io.BytesIO(content), format="fits", character_as_bytes=False, unit_parse_strict="silent"
        )
    table.meta.pop("EXTNAME", None)
    return table


def is_present_cut(folder: Folder, table: Table) -> bool:
    """Whether catalogue.fits has these rows, chosen by the same rule."""
    try:
        present = read_catalogue(folder)
        return (
            all(present.meta.get(key) == table.meta.get(key) for key in ("THRESH", "PURITY"))
            and list(present["name"]) == list(table["name"])
            and np.allclose(present["ln_odds"], table["ln_odds"], rtol=1e-6)
        )
    except (OSError, ValueError, KeyError, TypeError):  # it is missing, or damaged
        return False


def scales_of(manifest: Manifest) -> Scales:
    """What the numbers in a stored run's candidates mean."""
    bands = tuple((label, intensity) for label, intensity in manifest.bands)
    compton = None if manifest.compton is None else Compton(*manifest.compton)
    spectra = None if manifest.spectra is None else BandSpectra.of(manifest.spectra)
    return Scales(
        manifest.unit,
        manifest.sign,
        manifest.intensity,
        bands,
        compton,
        tuple(manifest.polarised),
        spectra,
    )
