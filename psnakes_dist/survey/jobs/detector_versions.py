"""What is done with a run that another version of the detector made, and what is said of it."""

from psnakes_dist.errors import OVERWRITE, InputError
from psnakes_dist.plan.recipe import Outputs
from psnakes_dist.store.jobs import all_jobs
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.store import Store
from psnakes_dist.version import DETECTOR


def is_complete(store: Store) -> bool:
    """Whether the run has been finished once, and still has the result of every patch."""
    endings = (job.read("end") or {} for job in all_jobs(store.folder))
    return any(ending.get("state") == "done" for ending in endings) and all(store.results())


def check_maps_are_stored(store: Store, outputs: Outputs) -> None:
    """S/N and noise maps come from the search, so this detector cannot add them to that run."""
    for patch, result in enumerate(store.results() if outputs.keeps_filtered_maps else ()):
        if result and result.coverage["searched"].any() and store.image("maps", patch) is None:
            raise InputError(
                f"{store.folder.location} was made by {store.manifest.other_detector}, without S/N "
                "and noise maps.",
                "Leave those out of output.maps, or give {}.",
                OVERWRITE,
            )


def kept_rows_note(manifest: Manifest) -> str:
    """Empty, as the other notes are, for a run of this detector."""
    return manifest.other_detector and (
        f"This run was made by {manifest.other_detector}, and keeps its rows. "
        "`psnakes run --overwrite` would search it anew."
    )


def searched_again_note(manifest: Manifest) -> str:
    """For a run that another detector left unfinished."""
    return manifest.other_detector and (
        f"This run was begun by {manifest.other_detector}, so all its patches are searched again."
    )


def measured_note(manifest: Manifest) -> str:
    """For `measure` and `inject` on another detector's run."""
    age = "a newer" if manifest.detector < DETECTOR else "an older"
    return manifest.other_detector and (
        f"This uses {age} detector (version {DETECTOR}) than the run did (version "
        f"{manifest.detector}), so its figures may differ from the catalogue's. "
        "`psnakes run --overwrite` would make the two agree."
    )
