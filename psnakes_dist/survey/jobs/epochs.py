"""The epochs of a run: those that its folder has already, and those that are added."""

from collections.abc import Iterable

from psnakes_dist.errors import OUT, OVERWRITE, InputError
from psnakes_dist.io.paths import require_file
from psnakes_dist.plan.epochs.listing import Listed
from psnakes_dist.plan.epochs.sorting import with_new_epochs
from psnakes_dist.plan.request import Request
from psnakes_dist.store.inputs import Inputs, inputs_at, versions_of
from psnakes_dist.store.manifest import digest_of, identity
from psnakes_dist.store.store import Store

FEWEST = 2


def with_epochs(request: Request, earlier: Store | None) -> tuple[Request, Inputs]:
    """The request with its epochs, which begin with all of the `earlier` run's; and its files."""
    listed, faults = _distinct(request.listed_epochs(), earlier)
    known = []
    for epoch in earlier.manifest.epochs if earlier else ():
        if earlier and epoch.key not in listed:
            raise InputError(
                f"{earlier.folder.location} holds a run with the epoch {epoch.name}, which is now "
                "missing, or has other bytes or settings. Epochs can only be added.",
                "Put it back; or give {}, or another {}.",
                OVERWRITE,
                OUT,
            )
        same = listed.pop(epoch.key)
        known.append(epoch._replace(settings=same.settings, files=list(map(str, same.files))))
    epochs, more = with_new_epochs(known, listed)
    if len(epochs) < FEWEST:
        few = InputError("Light curves need two epochs or more. List them in `maps`, or a pattern.")
        raise [*more, *faults, few][0]
    request = request.with_epochs(epochs, [*faults, *more])
    files = [*(name for epoch in epochs for name in epoch.files), *map(str, request.inputs)]
    return request, _inputs(files, earlier)


def _distinct(
    entries: Iterable[Listed], earlier: Store | None
) -> tuple[dict[int, Listed], list[InputError]]:
    """Those whose files are there and repeat no other's, by key; and why not the rest."""
    listed, faults, names = dict[int, Listed](), list[InputError](), dict[str, str]()
    for own in entries:
        try:
            for path in own.files:
                require_file(path)
        except InputError as error:
            faults.append(error)
            continue
        prints, path = _inputs(map(str, own.files), earlier).fingerprints, own.files[0]
        data = repr([prints[str(path)], own.settings.get("field"), own.settings.get("hdu")])
        if data in names:
            faults.append(InputError(f"{path.name} is the same data as {names[data]}."))
        else:
            listed[digest_of(identity(own.science, prints))], names[data] = own, path.name
    return listed, faults


def _inputs(names: Iterable[str], earlier: Store | None) -> Inputs:
    """A file that has not been touched since the earlier run is not read."""
    versions, stored = versions_of(names), earlier.manifest.versions if earlier else {}
    new = {name: own for name, own in versions.items() if stored.get(name) != list(own or [0])}
    prints = inputs_at(new).fingerprints
    known = earlier.manifest.inputs if earlier else {}
    return Inputs({name: prints.get(name) or known[name] for name in versions}, versions)
