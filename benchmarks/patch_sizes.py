"""What the larger patches of a wide survey cost in accuracy, on skies that break the model."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks import flat_skies
from benchmarks.hard_skies import check_probabilities, check_stripes, pooled
from benchmarks.verdicts import Verdicts
from psnakes_dist.compute.choice import shared_client
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.geometry import SURVEY_SIZE, USUAL_SIZE
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey

SIDE, STRENGTHS = 1700, (1, 4, 20)
SEEDS = range(1, 25)  # on one sky a ratio scatters by 4%, which is twice the cost to be measured


def searched(skies, size, folder, client):
    figures = []
    for sky in skies:
        settings = {"maps": [sky.write(Path(folder, "sky.fits"))], "tiling": {"patch_size": size}}
        table = run_survey(Request.of(settings), Folder(f"{folder}/run"), client, overwrite=True)
        figures.append(flat_skies.figures(sky, table))
    return pooled(figures)


def main():
    verdicts = Verdicts()
    with tempfile.TemporaryDirectory() as folder, shared_client(Compute()) as client:
        search = partial(searched, folder=folder, client=client)
        for strength in STRENGTHS:
            print(f"Dust, {strength} times the noise: {SURVEY_SIZE} pixels against {USUAL_SIZE}")
            skies = [flat_skies.dusty(SIDE, [seed, strength], strength) for seed in SEEDS]
            usual, large = search(skies, USUAL_SIZE), search(skies, SURVEY_SIZE)
            verdicts.check("sure rows", large["sure"] / usual["sure"], least=0.95)
            ahead = large["true_before_20_false"] / usual["true_before_20_false"]
            verdicts.check("true rows ahead of the 20th false one", ahead, least=0.95)
            check_probabilities(large, verdicts)
        print(f"Stripes, in {SURVEY_SIZE} pixels")
        check_stripes(search([flat_skies.striped(SIDE, 1, 300, (20, 75))], SURVEY_SIZE), verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
