"""The epochs of a run: those that its folder has already, and those that are added."""

from psnakes_dist.errors import OUT, OVERWRITE, InputError
from psnakes_dist.io.files import require_file
from psnakes_dist.plan.epochs.listing import Listed
from psnakes_dist.plan.epochs.sorting import with_new_epochs
from psnakes_dist.plan.request import Request
from psnakes_dist.store.inputs import Fingerprint, Inputs, inputs_at, versions_of
from psnakes_dist.store.manifest import digest_of, identity
from psnakes_dist.store.store import Store

FEWEST = 2


def with_epochs(request: Request, earlier: Store | None) -> tuple[Request, Inputs]:
    """The request with its epochs, which begin with all of the `earlier` run's; and their files.

    A file that has not been touched since that run is not read.
    """
    stored = earlier.manifest if earlier else None
    listed, faults, maps = dict[int, Listed](), list[InputError](), dict[str, str]()
    prints, versions = dict[str, Fingerprint](), versions_of(())
    for own in request.listed_epochs():
        try:
            for path in own.files:
                require_file(path)
        except InputError as error:
            faults.append(error)
            continue
        for name, version in (now := versions_of(own.files)).items():
            is_same = stored and version and stored.versions.get(name) == list(version)
            prints |= (
                {name: stored.inputs[name]}
                if stored and is_same
                else inputs_at({name: version}).fingerprints
            )
        versions |= now
        key, path = digest_of(identity(own.science, prints)), own.files[0]
        data = repr([prints[str(path)], own.settings.get("field"), own.settings.get("hdu")])
        if data in maps:
            faults.append(InputError(f"{path.name} is the same data as {maps[data]}."))
        else:
            listed[key], maps[data] = own, path.name

    known = []
    for epoch in stored.epochs if stored else ():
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
    others = inputs_at(versions_of(own for own in request.inputs if str(own) not in prints))
    used = [name for epoch in epochs for name in epoch.files]
    inputs = Inputs(prints, versions).of(used)
    return request, Inputs(
        inputs.fingerprints | others.fingerprints, inputs.versions | others.versions
    )
