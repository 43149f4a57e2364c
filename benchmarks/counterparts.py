"""Match probabilities against the truth in simulated pairs of catalogues, and WMAP K with PCCS2."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

import psnakes_dist
from benchmarks import real_skies
from benchmarks.verdicts import Verdicts

EDGES = (0.01, 0.2, 0.5, 0.8, 0.95, 1.001)
# The other catalogue's unrelated rows in a deg²; the arcsec by which its positions are off beyond
# their errors; and the share of the field that it covers.
CASES = {
    "Sparse": (100, 0.0, 1.0),
    "Dense": (5000, 0.0, 1.0),
    "Dense, with errors that are too small": (5000, 6.0, 1.0),
    "Dense, over a third of the field": (5000, 0.0, 0.33),
}


def catalogues(seed, count, density, scatter, covered):
    """Two tables in 10° × 4°. Six in ten of ours are in theirs, and have the same `object`.

    Their density rises fivefold across the field.
    """
    rng = np.random.default_rng(seed)
    true = rng.uniform([10, -2], [20, 2], (count, 2))
    shared, more = np.flatnonzero(rng.random(count) < 0.6), round(40 * density)
    unrelated = np.c_[
        10 + 10 * (np.sqrt(1 + 24 * rng.random(more)) - 1) / 4, rng.uniform(-2, 2, more)
    ]
    tables = []
    for places, objects, errors, extra in (
        (true, np.arange(count), rng.uniform(2, 15, count), 0.0),
        (
            np.r_[true[shared], unrelated],
            np.r_[shared, [-1] * more],
            np.ones(len(shared) + more),
            scatter,
        ),
    ):
        ra, dec = places.T + np.hypot(errors, extra) / 3600 * rng.standard_normal(places.T.shape)
        columns = {"ra": ra, "dec": dec, "position_err": errors, "object": objects}
        tables.append(Table(columns, units={"position_err": "arcsec"}))
    tables[0]["name"] = tables[0]["object"].astype(str)
    return tables[0], tables[1][tables[1]["dec"] < 4 * covered - 2]


def outcomes(ours, theirs):
    """(probability, whether it is so): of each pair, and of each row's having no counterpart."""
    table = psnakes_dist.match(ours, theirs)
    pairs, own = table[~table["offset"].mask], table["name"].astype(int)
    first = np.unique(own, return_index=True)[1]
    return (
        (
            np.array(pairs["match_probability"]),
            np.array(pairs["name"].astype(int) == pairs["object"]),
        ),
        (np.array(table["no_match_probability"][first]), ~np.isin(own[first], theirs["object"])),
    )


def worst_miss(probability, is_so):
    """The share that is so less its mean probability, in the bin of over 100 where that is most."""
    bins = np.digitize(probability, EDGES)
    misses = [
        np.mean((is_so - probability)[bins == at]) for at in np.flatnonzero(np.bincount(bins) > 100)
    ]
    return max(misses, key=abs)


def wmap(data):
    with tempfile.TemporaryDirectory() as folder:
        rows = psnakes_dist.run({"maps": real_skies.wmap_maps(data, ["K"])}, Path(folder, "run"))
        listed = Table.read(data / "COM_PCCS_030_R2.04.fits", unit_parse_strict="silent")[
            "RA", "DEC"
        ]
        found = psnakes_dist.match(Path(folder, "run"), listed)
        listed["RA"] = (listed["RA"] + 5) % 360
        moved = psnakes_dist.match(Path(folder, "run"), listed)
    print(f"WMAP K has {len(rows)} rows, and PCCS2 {len(listed)} at 30 GHz")
    for title, table in (("As they are", found), ("With PCCS2 moved by 5° in RA", moved)):
        sure = np.sum(table["match_probability"].filled(0) > 0.9)
        print(
            f"  {title}: {table['best'].sum()} best pairs, {sure} above 0.9, "
            f"{table.meta['NMATCH']:.0f} expected; a scatter of {table.meta['SCATTER']:.1f}′"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=real_skies.DATA)
    parser.add_argument("--seed", type=int, default=0)
    arguments, verdicts = parser.parse_args(), Verdicts()
    for title, case in CASES.items():
        print(title)
        pairs, none = outcomes(*catalogues(arguments.seed, 20_000, *case))
        verdicts.check(
            "true pairs less their probability, at worst", worst_miss(*pairs), -0.05, 0.05
        )
        verdicts.check("the same for having no counterpart", worst_miss(*none), -0.05, 0.05)
    wmap(arguments.data)
    verdicts.exit()


if __name__ == "__main__":
    main()
