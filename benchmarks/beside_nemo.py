"""psnakes and Nemo on the same ACT-like fields: processor time, and what each finds. Optional.

Nemo needs an environment of its own; docs/performance.md says how to make one. It runs in one tile,
with the passes of ACT's DR6 cluster search, and 4 of that search's 16 cluster scales.
"""

import argparse
import os
import runpy
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import yaml

from benchmarks.hard_cases import CASES
from benchmarks.processes import ONE_THREAD, PSNAKES

GHZ = {"f090": 97.8, "f150": 149.6}
SCALES = ((1e14, 0.8), (2e14, 0.4), (4e14, 0.4), (4e14, 0.2))  # M500 and z
NOISE = {"method": "dataMap", "noiseGridArcmin": 40.0, "numNoiseBins": 8}


def nemo_settings(kind):
    """In each band, sources above 50σ and then the others. Clusters are sought without them."""
    bands, passes = ["f150"] if kind == "points" else list(GHZ), {}
    for band in bands:
        bright, own = len(passes) + 1, {"mapToUse": band, "objIdent": "S"}
        passes[bright] = own | {"thresholdSigma": 50.0, "measureShapes": True}
        passes[bright + 1] = own | without([bright], [bright]) | {"addSiphonedFromSets": [bright]}
        passes[bright + 1]["thresholdSigma"] = 4.0 if kind == "points" else 5.0
    brights, others = list(passes)[::2], list(passes)[1::2]
    filters = [
        a_filter("Bright", "Beam", brights, "uK", noiseParams=NOISE | {"method": "model"}),
        a_filter("Faint", "Beam", others, "uK"),
    ]
    settings = {"thresholdSigma": 4.0, "objIdent": "N", "useInterpolator": True, "minObjPix": 1}
    if kind == "clusters":
        passes[10] = without(others, brights)
        passes[11] = without(others, brights) | {"noiseModelCatalogFromSets": [10]}
        filters += [
            a_filter(name_of(mass, z), "ArnaudModel", [10, 11], "yc", M500MSun=mass, z=z)
            for mass, z in SCALES
        ]
        # With a photFilter, Nemo ends by reading selFnOptions and that filter's saved maps.
        settings |= {"photFilter": name_of(*SCALES[1]), "selFnOptions": {"maxFlags": None}}
        for own in filters:
            own["params"]["saveFilteredMaps"] = own["label"] == settings["photFilter"]
    maps = [
        {"mapFileName": f"{band}_map.fits", "weightsFileName": f"{band}_ivar.fits", "label": band}
        | {"beamFileName": f"beam_{band}_profile.txt", "obsFreqGHz": GHZ[band], "units": "uK"}
        for band in bands
    ]
    rings = {"flagRings": True, "ringFlagDistArcmin": 12.0, "ringFlagMinRingerSNR": 20}
    return (
        settings
        | rings
        | {"ringThresholdSigma": 0.5, "findCenterOfMass": True, "rejectBorder": 0, "fitQ": False}
        | {"unfilteredMaps": maps, "mapFilters": filters, "filterSetOptions": passes}
        | {"surveyMask": "mask.fits", "longNames": False}
    )


def without(subtracted, masked):
    return {
        "subtractModelFromSets": list(subtracted),
        "maskAndFillFromSets": list(masked),
        "maskHoleDilationFactor": 3.0,
    }


def name_of(mass, z):
    return f"Arnaud_M{mass / 1e14:.0f}e14_z{z}".replace(".", "p")


def a_filter(label, kind, passes, unit, **more):
    saved = dict.fromkeys(("saveFilteredMaps", "saveRMSMap", "savePlots", "saveDS9Regions"), False)
    params = saved | {"noiseParams": dict(NOISE), "outputUnits": unit, "edgeTrimArcmin": 0.0} | more
    return {"label": label, "class": f"{kind}MatchedFilter", "filterSets": passes, "params": params}


def processor_seconds(command, folder):
    """Of a command and all its descendants, some of which nobody waits for."""
    used, log = {}, (folder / "log").open("w")
    options = {"cwd": folder, "stdout": log, "stderr": subprocess.STDOUT}
    with log, psutil.Popen(command, env=os.environ | ONE_THREAD, **options) as process:
        while process.poll() is None:
            try:
                for member in (process, *process.children(recursive=True)):
                    used[member.pid] = sum(member.cpu_times()[:2])
            except psutil.Error:
                continue
            time.sleep(0.05)
    if process.returncode:
        raise RuntimeError((folder / "log").read_text()[-2000:])
    return sum(used.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nemo", type=Path, help="Nemo's command")
    parser.add_argument("--cases", type=Path, default=CASES)
    parser.add_argument("--noise", nargs="+", default=["aniso", "stripy"])
    parser.add_argument("--kinds", nargs="+", default=["points", "clusters"])
    arguments = parser.parse_args()
    script = runpy.run_path(str(arguments.cases / "actlike.py"))
    for noise in arguments.noise:
        with tempfile.TemporaryDirectory() as name:
            script["make"](field := Path(name), 1, noise)
            for kind in arguments.kinds:
                (field / f"nemo_{kind}.yml").write_text(yaml.safe_dump(nemo_settings(kind)))
                theirs = processor_seconds([arguments.nemo.absolute(), f"nemo_{kind}.yml"], field)
                command = [*PSNAKES, "run", "--config", f"{kind}.yaml", "--out", kind]
                # The first time may have to compile.
                command += ["--workers", "1", "--overwrite"]
                ours = min(processor_seconds(command, field) for _ in range(2))
                print(f"{noise}, {kind}: processor seconds: psnakes {ours:.1f}, Nemo {theirs:.1f}")
                catalogues = {
                    "psnakes": f"{kind}/catalogue.fits",
                    "Nemo": f"nemo_{kind}/nemo_{kind}_optimalCatalog.fits",
                }
                script["score"](kind, [name], catalogues)


if __name__ == "__main__":
    main()
