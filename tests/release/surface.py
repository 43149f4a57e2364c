"""All that a user's program can depend on, as one line for each fact."""

import inspect
import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import typer
from astropy.table import Table
from pydantic import BaseModel

import psnakes_dist
from psnakes_dist.cli.main import app
from tests.fields import gaussian
from tests.release.inputs import write_cube, write_epochs, write_points, write_sz

NEEDED = " is needed"


def interface():
    """What can be read off the code: names, arguments, commands, flags and settings."""
    return {*_python_names(), *_commands(), *_settings(psnakes_dist.Config, "")}


def results(command, folder):
    """What real runs in `folder` write. `command` gives the exit code and what was printed."""
    facts = {f"detect column {name}" for name in _detected().colnames}

    def succeed(*arguments):
        code, printed, *rest = command(*arguments)
        assert code == 0, (arguments, printed, rest)
        return printed

    for kind, write in (("points", write_points), ("sz", write_sz)):
        (place := folder / kind).mkdir()
        run, output = (
            place / "run",
            "output={formats: 'ecsv,csv,votable,ds9', maps: 'snr,noise,residual'}",
        )
        succeed("run", "--config", write(place), "--out", run, "--set", output)
        succeed("cut", run, "--purity", "0.9", "--out", place / "cut.fits")
        succeed("measure", run, run, "--out", place / "measure.fits")
        succeed("selection", run, "--out", place / "selection.ecsv")
        if kind == "sz":
            clusters = Table.read(run / "catalogue.fits")["ra", "dec"]
            clusters["z"] = 0.2
            clusters.write(place / "z.csv")
            succeed("mass", run, place / "z.csv", "--out", place / "mass.fits")
            succeed("match", run, place / "z.csv", "--out", place / "match.fits")
        printed = {
            "status": succeed("status", run, "--json"),
            "score": succeed("score", run, run, "--out", place / "score.ecsv", "--json"),
            "inject": succeed("inject", run, "--sources", "10", "--json")
            if kind == "points"
            else "{}",
        }
        for name, text in printed.items():
            facts |= {f"{name} --json key {key}" for key in _keys(json.loads(text))}
        facts |= {f"run file {path.name}" for path in run.iterdir()}
        for path in (
            run / "catalogue.fits",
            *run.glob("injections.fits"),
            *place.glob("[cm]*.fits"),
            *place.glob("selection*.ecsv"),
        ):
            facts |= {f"{kind} {path.stem} {fact}" for fact in _table(path)}

    succeed("run", write_cube(folder), "--set", "polarisation=true", "--out", folder / "iqu")
    facts |= {
        f"iqu catalogue {fact}"
        for fact in _table(folder / "iqu/catalogue.fits")
        if "column" in fact
    }

    succeed("lightcurves", "--config", write_epochs(folder), "--out", folder / "epochs")
    for name in ("catalogue", "lightcurves"):
        found = _table(folder / f"epochs/{name}.fits")
        facts |= {f"epochs {name} {fact}" for fact in found if "column" in fact}

    # A store that has lost a patch brings out the cards of a failure.
    (folder / "points/run/store.zarr/summaries/c.0.0").unlink()
    assert command("cut", folder / "points/run", "--out", folder / "partial.fits")[0] == 3
    facts |= {
        f"partial catalogue {fact}" for fact in _table(folder / "partial.fits") if "card" in fact
    }
    sky = ("--fwhm", "7arcmin", "--noise", "30 uK arcmin", "--frequency", "143GHz")
    for arguments in (("HMcL",), (*sky, "--flux", "50mJy", "300mJy")):
        printed = json.loads(succeed("forecast", *arguments, "--json"))
        facts |= {f"forecast --json key {key}" for key in printed}
    return facts


def broken(released, present):
    """The released facts that no longer hold, and what an old program would now have to give."""

    def owner(fact):
        return re.split(r" argument | parameter |\.(?=\w+ is needed)", fact)[0]

    demands = {fact for fact in present - released if fact.endswith(NEEDED)}
    lost = {fact for fact in released - present if not fact.endswith(NEEDED)}
    return sorted(lost | {fact for fact in demands if owner(fact) in released})


def _python_names():
    for name in psnakes_dist.__all__:
        thing = getattr(psnakes_dist, name)
        yield f"python {name}"
        if not inspect.isclass(thing):
            yield from _arguments(f"python {name}", thing)
        elif issubclass(thing, Exception):
            yield f"python {name} is a {thing.__base__.__name__}"
        else:
            if hasattr(thing, "__dataclass_fields__"):
                yield from _arguments(f"python {name}", thing)
            for member, value in vars(thing).items():
                if isinstance(value, property) or inspect.isfunction(value):
                    yield from _member(f"python {name}", member, value)


def _member(owner, name, value):
    if name == "__call__" or not name.startswith("_"):
        yield f"{owner}.{name}"
        if inspect.isfunction(value):
            yield from _arguments(f"{owner}.{name}", value)


def _arguments(owner, function):
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        fact = f"{owner} argument {name}"
        yield fact
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{fact} is number {place}"
        needed = argument.default is argument.empty
        yield fact + (NEEDED if needed else f" is {argument.default!r} by default")


def _commands():
    main = typer.main.get_command(app)
    for name, command in {"": main, **main.commands}.items():
        owner = f"command psnakes {name}".strip()
        yield owner
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            labels = [*parameter.opts, *parameter.secondary_opts]
            if parameter in positional:
                labels = [f"number {positional.index(parameter)}"]
            for label in labels:
                yield f"{owner} parameter {label}"
                yield f"{owner} parameter {label} takes {parameter.nargs}"
                if parameter.required:
                    yield f"{owner} parameter {label}{NEEDED}"


def _settings(section, prefix):
    for name, field in section.model_fields.items():
        key = prefix + name
        yield f"setting {key}"
        if field.is_required():
            yield f"setting {key}{NEEDED}"
        for kind in _kinds(field.annotation):
            if get_origin(kind) is Literal:
                yield from (f"setting {key} may be {word}" for word in get_args(kind))
            elif inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from _settings(kind, f"{key}.")


def _kinds(annotation):
    yield annotation
    for inner in get_args(annotation):
        yield from _kinds(inner)


def _table(path: Path):
    table = Table.read(
        path, **{"unit_parse_strict": "silent", "hdu": 1} if path.suffix == ".fits" else {}
    )
    for column in table.itercols():
        yield f"column {column.name} in '{column.unit or ''}' has shape {column.shape[1:]}"
    for key, value in table.meta.items():
        yield f"card {key} names {value}" if re.fullmatch(r"FLAG\d+", key) else f"card {key}"


def _keys(value, prefix=""):
    for key, inner in value.items():
        yield prefix + key
        inner = inner[0] if isinstance(inner, list) and inner else inner
        if isinstance(inner, dict):
            yield from _keys(inner, f"{prefix}{key}.")


def _detected():
    image = np.random.default_rng(0).standard_normal((64, 64)) + gaussian((64, 64), 30, 30, 5, 3)
    return psnakes_dist.detect(image, radius=(2, 4), noise=1.0)
