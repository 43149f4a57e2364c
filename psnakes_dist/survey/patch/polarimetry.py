"""Q and U at the sources of one patch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from psnakes_dist.catalogue.candidates import ACCURACY, STOKES_VALUES
from psnakes_dist.detection.known_shapes import fluxes_of
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.polarisation import turn_to_north
from psnakes_dist.survey.patch.cutting import band_alone
from psnakes_dist.survey.patch.site import Site

ICRS_POLE = np.array([0.0, 0.0, 1.0])


class Polarimeter:
    """Each polarised band is measured on its own, since its angles may differ from the next's."""

    def __init__(self, site: Site, bands: Sequence[Band]):
        self._site, self._first = site, bands[0]
        self._bands = [band for band in bands if band.polarised]

    def at(
        self, targets: Sequence[Component], others: Sequence[Component], model: SourceModel
    ) -> np.ndarray:
        """The `stokes` of candidates, with fluxes in each band's unit times steradians."""
        site = self._site
        stokes = np.zeros((len(targets), len(self._bands), STOKES_VALUES))
        if not targets:
            return stokes
        vectors = site.directions_at(*np.transpose([component.place for component in targets]))
        turn = turn_to_north(site.plane, vectors, ICRS_POLE)
        for own, patches in zip(stokes.transpose(1, 2, 0), self._patches, strict=True):
            (q, q_err), (u, u_err) = (
                fluxes_of(targets, others, patch, model) * site.grid.pixel**2 for patch in patches
            )
            both, floor = (q + 1j * u) * turn, ACCURACY**2 * (q * q + u * u)
            mean = (q_err**2 + u_err**2) / 2 + floor
            difference = (q_err**2 - u_err**2) / 2 * turn**2
            own[:] = (
                both.real,
                both.imag,
                mean + difference.real,
                mean - difference.real,
                difference.imag,
            )
        return stokes

    @cached_property
    def _patches(self) -> list[list[Patch]]:
        """Of Q and of U, for each polarised band."""
        site = self._site
        first = self._first.beam_on(site.plane, site.grid)
        return [
            [
                replace(band_alone(site, band, layers), first_beam=first)
                for layers in band.cut_out_polarised(site.plane, site.grid)
            ]
            for band in self._bands
        ]
