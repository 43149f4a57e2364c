"""A program written against a release keeps working."""

from pathlib import Path

import pytest

from tests.release.surface import broken, interface, results

RELEASES = sorted(Path(__file__).parent.glob("surface-*.txt"))


def released():
    return [set(path.read_text().splitlines()) for path in RELEASES]


def test_all_that_was_released_is_still_there(command, tmp_path):
    present = interface() | results(command, tmp_path)
    assert [broken(facts, present) for facts in released()] == [[]] * max(len(RELEASES), 1)


@pytest.mark.parametrize(
    "fact",
    [
        "python detect argument radius",
        "python run argument out is number 1",
        "python Config.as_mapping",
        "command psnakes cut parameter --purity",
        "setting maps.beam.profile",
        "setting source.template may be gnfw",
        "sz catalogue column Y5R500 in 'arcmin2' has shape ()",
        "points catalogue card FLAG8 names NON_GAUSSIAN",
        "partial catalogue card MISSING",
    ],
)
def test_a_removal_is_noticed(fact):
    facts = released()[0]
    assert broken(facts, facts - {fact}) == [fact]


def test_a_new_demand_is_noticed_unless_it_is_part_of_something_new():
    facts = released()[0]
    demands = ["python detect argument beam is needed", "setting maps.colour is needed"]
    new = {"command psnakes new", "command psnakes new parameter --out is needed"}
    assert broken(facts, facts | new | set(demands)) == demands
