import pickle

import pytest
from astropy import units as u

from psnakes_dist import Config, InputError, PowerLawPrior
from psnakes_dist.io.paths import as_path
from psnakes_dist.settings.loading import load_config, parse_assignment, validate

PLAIN = "maps:\n  - path: k.fits\n    fwhm: 63 arcmin\nseed: 3\n"


def load(tmp_path, text, encoding="utf-8", **changes):
    (tmp_path / "settings.yaml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "settings.yaml", changes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-8"])
def test_a_settings_file_as_people_save_it(tmp_path, encoding):
    typed = "# Réglages\r\n\r\nMaps:\r\n\t- Path: k.fits \r\n\t  FWHM: 1.05\xa0DEG\t\r\nseed: 3"
    assert load(tmp_path, typed, encoding) == load(tmp_path, PLAIN)


def test_paths_are_relative_to_their_file_or_to_the_command(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    (entry,) = load(tmp_path, PLAIN, mask="m.fits").maps
    assert (entry.path, entry.mask.path) == (tmp_path / "k.fits", tmp_path / "here" / "m.fits")


def test_set_reaches_any_key(tmp_path):
    texts = [
        "source.radius=[1arcmin, 2arcmin]",
        "maps.0.mask=m.fits",
        "maps[0].mask.field=1",
        "cluster.walltime=01:30:00",
        "cluster.account=0123",
    ]
    config = load(tmp_path, PLAIN, **dict(map(parse_assignment, texts)))
    assert (config.source.radius.prior, config.maps[0].mask.field) == ("uniform", 1)
    assert (config.cluster.walltime, config.cluster.account) == (5400, "0123")


def test_python_objects_survive_being_written_down():
    config = Config(
        maps=[{"path": "k.fits", "fwhm": 1.05 * u.deg, "frequency": 1.3 * u.cm}],
        source={
            "amplitude": PowerLawPrior(2, 1, 50),
            "radius": [1, 2] * u.arcmin,
            "spectrum": -0.7,
            "null": "dust",
        },
    )
    assert (config.maps[0].fwhm, config.maps[0].frequency) == pytest.approx((63, 23.061), abs=1e-3)
    assert load_config(config.as_mapping()) == config


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("fwhm", "fhwm"), r"'maps.0.fhwm'.*'maps.0.fwhm'"),
        (PLAIN + "sorce: {}", "nearest valid key is 'source'"),
        (PLAIN + "threshold: 2", "'validation.threshold'"),
        (PLAIN.replace(" arcmin", ""), "maps.0.fwhm.*needs a unit"),
        (PLAIN.replace("63 ", "7,22 "), "point for decimals"),
        (PLAIN.replace("arcmin", "GHz"), "not a unit for this"),
        (PLAIN + "seed: 4", "line 5: seed is given twice"),
        (PLAIN + "source: {template: pointy}", "source.template"),
        (PLAIN + "source: {amplitude: {prior: gaussian, mean: 1}}", "takes mean, sigma"),
        (PLAIN + "tiling: {patch_size: 100000}", "4096"),
        (PLAIN + "cluster: {queue: 'a; rm -r b'}", "cluster.queue: Give one word"),
        (PLAIN + "a: " + "[" * 5000 + "]" * 5000, "nested"),
        (
            PLAIN
            + "a0: &a0 [1, 1]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(18)),
            "values",
        ),
        (PLAIN + "a: !!python/object/apply:os.getcwd []", "constructor"),
        ("#" * 2**21, "bytes"),
        ("", "No map was given"),
        ("- 1", "keys and values"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_settings_get_one_line_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause) as error:
        load(tmp_path, text)
    assert "\n" not in str(error.value)


def test_paths_in_a_settings_file_that_lies_in_a_bucket(tmp_path):
    entry = {"path": "../maps/a.fits", "mask": str(tmp_path / "m.fits"), "beam": "s3://b/beam.txt"}
    config = validate(Config, {"maps": [entry]}, as_path("s3://surveys/settings"))
    assert sorted(map(str, config.inputs())) == [
        str(tmp_path / "m.fits"),
        "s3://b/beam.txt",
        "s3://surveys/maps/a.fits",
    ]
    assert validate(Config, config.as_mapping()) == pickle.loads(pickle.dumps(config)) == config
