"""What a stored run's numbers mean. It is apart, since workers need not load astropy's tables."""

from psnakes_dist.catalogue.candidates import Compton
from psnakes_dist.catalogue.columns import Scales
from psnakes_dist.store.manifest import Manifest


def scales_of(manifest: Manifest) -> Scales:
    bands = tuple((label, intensity) for label, intensity in manifest.bands)
    compton = None if manifest.compton is None else Compton(*manifest.compton)
    return Scales(
        manifest.unit, manifest.sign, manifest.intensity, bands, compton, tuple(manifest.polarised)
    )
