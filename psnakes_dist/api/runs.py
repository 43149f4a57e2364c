"""`open_run`: what the commands do with a run folder."""

import time
from collections.abc import Mapping, Sequence
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from psnakes_dist.api.messages import warn, warn_of_failures
from psnakes_dist.api.notebook import Display, progress_html, summary_html
from psnakes_dist.assess import inject as injection
from psnakes_dist.assess.curves import Summary
from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.catalogue.reading.sources import read_sources
from psnakes_dist.errors import InputError, RunError
from psnakes_dist.plan.compute import Compute, compute_for
from psnakes_dist.plan.products.relation import relation_of
from psnakes_dist.products import photometry
from psnakes_dist.products.masses.table import masses
from psnakes_dist.products.output_files import write_files
from psnakes_dist.products.selection.completeness import selection_of
from psnakes_dist.products.selection.likelihood_files import likelihood_files
from psnakes_dist.products.selection.sample import sample_of
from psnakes_dist.report.writing import write_report, write_report_safely
from psnakes_dist.settings.quantities import positive_quantity
from psnakes_dist.store.catalogue import read_catalogue
from psnakes_dist.store.folder import Folder, comes_to_show
from psnakes_dist.store.outputs import CATALOGUE, REPORT, asked_cut
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs import control
from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
from psnakes_dist.survey.jobs.reopening import Reopened, reopen
from psnakes_dist.survey.jobs.status import Status, read_status
from psnakes_dist.survey.reduce.reduction import FLOOR_REACHED, Reduction, reduce_run

if TYPE_CHECKING:
    from distributed import Client

Place = str | PathLike[str]
ASK_EVERY = 0.5  # seconds, at least


def open_run(run: Place, inputs: Place | Sequence[Place] = ()) -> "Run":
    """Open a run folder, finished or not.

    Args:
        run: A path, or an s3:// URL.
        inputs: The files or folders that its maps have moved to, if they have.
    """
    places = [inputs] if isinstance(inputs, str | PathLike) else inputs
    read_status(folder := Folder.at(run))
    return Run(folder, tuple(map(Path, places)))


class Run:
    """A run folder, as `open_run` and `submit` give it. Each method is a command of that name."""

    def __init__(self, folder: Folder, inputs: tuple[Path, ...] = ()):
        self._folder, self._inputs = folder, inputs

    @property
    def path(self) -> str:
        """The run folder, as an absolute path or a URL."""
        return self._folder.location

    def status(self) -> Status:
        """With the `state`, and the counts of `patches`, `done` and `failed`."""
        return read_status(self._folder)

    def wait(self, timeout: float | None = None) -> Table:
        """The catalogue, once it stands. Raises a RunError if the run has stopped or was cancelled.

        Args:
            timeout: Seconds after which to raise a TimeoutError. The job goes on.
        """
        display, start = Display(), time.monotonic()
        while True:
            asked, now = time.monotonic(), self.status()
            if now.state != "running":
                break
            if timeout is not None and asked - start >= timeout:
                raise TimeoutError(f"{self.path} is {now}. It goes on.")
            display.say(str(now)) if now.waiting else display.progress(now.done, now.patches)
            time.sleep(max(ASK_EVERY, 5 * (time.monotonic() - asked)))
        if now.state != "done":
            raise RunError(now.message or f"The run was {now.state}. Submit it again to resume.")
        comes_to_show(lambda: self._folder.exists(CATALOGUE))
        display.summary(table := read_catalogue(self._folder))
        warn_of_failures(table, self._folder)
        return table

    def cancel(self) -> bool:
        """Stop the run. What it has finished is kept. False if it was not running."""
        return control.cancel(self._folder)

    def catalogue(
        self, *, purity: float | None = None, threshold: float | None = None, where: str = ""
    ) -> Table:
        """The rows of `psnakes cut`; by default, those of catalogue.fits.

        Args:
            purity: Keep the most probable rows, down to this expected share of real ones.
            threshold: Or keep those whose odds of being real are above this.
            where: Then keep those that meet every term, like "snr>5 |glat|>20 not EXTENDED".
        """
        cut, reduction = asked_cut(threshold, purity), self._reduced()
        if cut and reduction.reaches_floor(cut):
            warn(FLOOR_REACHED)
        return reduction.catalogue(cut, where)

    def measure(
        self,
        table: Any,
        *,
        columns: Mapping[str, str] | None = None,
        client: "Client | None" = None,
    ) -> Table:
        """Forced photometry: the flux at each position, fitted jointly with its neighbours.

        Args:
            table: A Table, a DataFrame, a SkyCoord or a path. A `radius` column is in arcmin.
            columns: The table's names for columns that are not recognised, like {"ra": "alpha_x"}.
            client: A `distributed.Client` to compute on, which is left open.

        Returns:
            A row for each position, with `flux` and `flux_err` in mJy, `amplitude` in the map's
            unit, `flags`, and the table's other columns. They are masked where there are no data.
        """
        opened, positions = self._reopened(), sources_of(table, columns)
        maps = photometry.Maps(opened.plan, opened.inputs, opened.store)
        return photometry.measure(maps, positions, self._compute(opened), client)

    def lightcurves(self, *, where: str = "") -> Table:
        """Of a run of epochs: lightcurves.fits, for the catalogue's rows that pass a filter."""
        if (curves := (reduction := self._reduced()).curves) is None:
            raise InputError(f"{self.path} is not a run of epochs. Make one with `lightcurves`.")
        kept, table = reduction.kept(), reduction.table
        kept[kept] = chosen = rows_where(table, where)
        return curves.table(kept, table["name"][chosen])

    def inject(
        self,
        sources: int = 2000,
        *,
        flux: tuple[Any, Any] | None = None,
        min_latitude: Any = None,
        seed: int = 0,
        client: "Client | None" = None,
    ) -> Summary:
        """Completeness, flux bias and purity, from sources that are added to the run's own map.

        Args:
            sources: How many to add, from 10 to 10,000,000.
            flux: The lowest and the highest, like ("50 mJy", "2 Jy"). By default the noise sets
                them.
            min_latitude: Use only Galactic latitudes beyond this, like "20 deg".
            seed: For the sources' places and fluxes.
            client: A `distributed.Client` to compute on, which is left open.

        Returns:
            What `psnakes inject --json` prints. Each source is in injections.fits, and the curves
            are added to the report.
        """
        opened, display = self._reopened(), Display()
        latitude = arcmin("min_latitude", min_latitude, "20deg") or 0.0
        campaign = injection.campaign_of(opened, sources, flux, latitude / 60, seed)
        summary = injection.inject(opened, campaign, self._compute(opened), display.say, client)
        write_report_safely(reduce_run(opened.store))
        display.say("Injection is done.")
        return summary

    def mass(
        self,
        table: Any,
        *,
        radius: Any = None,
        columns: Mapping[str, str] | None = None,
        **relation: Any,
    ) -> Table:
        """M500 of clusters, where their Y against size crosses a scaling relation.

        Args:
            table: Positions, redshifts `z` and any `z_err`, in any form that `measure` takes.
            radius: Within which a position is a row's, like "5 arcmin". By default the row's size
                and its error of position set it.
            columns: As for `measure`.
            relation: Settings of the section `mass`, in place of the run's.

        Returns:
            A row for each position, with `M500` in solar masses, or a `note` of why it has none.
        """
        reduction, clusters = self._reduced(), sources_of(table, columns, redshifts=True)
        scaling = relation_of(reduction.store.manifest.settings, None, relation)
        return masses(reduction, clusters, scaling, arcmin("radius", radius, "5arcmin"))

    def selection(
        self,
        *,
        where: str = "",
        mask: Place | None = None,
        frame: str | None = None,
        min_latitude: Any = None,
        likelihoods: Place | None = None,
        overwrite: bool = False,
    ) -> dict[str, Table]:
        """What the run could have found, from its own noise.

        Args:
            where: The limits of a sample, like "snr_fixed>5 |glat|>20".
            mask: A map that is 1 on the sample's sky. `frame` is its own, if it names none.
            min_latitude: Use only Galactic latitudes beyond this, like "20 deg".
            likelihoods: A folder, for the files that cosmocnc and SOLikeT read.
            overwrite: Replace those.

        Returns:
            The tables `depth` (area in deg² against noise), `completeness` (against true flux or Y)
            and, for point sources, `counts`. Clusters have `tiles` and `mismatch`.
        """
        path = None if mask is None else Path(mask)
        chosen = sample_of(where, path, frame, arcmin("min_latitude", min_latitude, "20deg"))
        found = selection_of(reduction := self._reduced(), chosen)
        if likelihoods is not None:
            files = {
                Path(likelihoods, name): own
                for name, own in likelihood_files(found, reduction).items()
            }
            write_files(files, overwrite, path, run=self.path)
        return found.tables()

    def report(self) -> str:
        """Write report.html again, and return its path."""
        write_report(self._reduced())
        return self._folder / REPORT

    def __repr__(self) -> str:
        return f"<Run {self.path!r}: {self.status()}>"

    def _repr_html_(self) -> str:
        now = self.status()
        heading = f"<p><code>{escape(self.path)}</code></p>"
        if now.state == "done" and self._folder.exists(CATALOGUE):
            return heading + summary_html(read_catalogue(self._folder))
        return heading + progress_html(now.done, now.patches, f"{now}. {now.message}")

    def _reduced(self) -> Reduction:
        reduction = reduce_run(store := Store.open(self._folder))
        warn(kept_rows_note(store.manifest))
        if reduction.missing:
            warn(f"{len(reduction.missing):,} patches have no result, and are left out.")
        return reduction

    def _reopened(self) -> Reopened:
        opened = reopen(Store.open(self._folder), self._inputs)
        for note in opened.notes:
            warn(note)
        return opened

    @staticmethod
    def _compute(opened: Reopened) -> Compute:
        return compute_for(opened.store.manifest.settings, None, None)


def sources_of(given: Any, columns: Mapping[str, str] | None, redshifts: bool = False) -> Table:
    """An argument that is a table of positions. What had to be assumed is a warning."""
    source = Path(given) if isinstance(given, str | PathLike) else given
    table = read_sources(source, columns, redshifts, others=True)
    for note in table.meta.pop("notes"):
        warn(note)
    return table


def arcmin(name: str, value: object, example: str) -> float | None:
    """An argument that is an angle, if it is given."""
    return None if value is None else positive_quantity(name, value, "angle", example)
