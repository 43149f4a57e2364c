"""Handing a run over, to be carried on without this process."""

from psnakes_dist.compute.choice import Shared
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.driver import queue_survey
from psnakes_dist.survey.runner import Observer, detach_survey
from psnakes_dist.survey.work import Finisher


def submit_survey(
    request: Request,
    folder: Folder,
    client: Shared,
    overwrite: bool,
    observer: Observer,
    finisher: Finisher,
) -> str:
    """To the client's scheduler, or else the settings' own or their queue. Gives a queue's id."""
    if client is None and request.compute.kind == "queue":
        return queue_survey(request, folder, overwrite, observer)
    detach_survey(request, folder, client, overwrite, observer, finisher)
    return ""
