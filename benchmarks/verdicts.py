"""Measured figures beside their targets."""

import sys


class Verdicts:
    """Prints each figure, and exits with 1 if any missed its target."""

    def __init__(self):
        self.missed = 0

    def check(self, name, value, least=None, most=None):
        met = (least is None or value >= least) and (most is None or value <= most)
        limits = [
            f"{sign} {limit:g}" for sign, limit in (("≥", least), ("≤", most)) if limit is not None
        ]
        verdict = f"  ({', '.join(limits)})  {'ok' if met else 'MISSED'}" if limits else ""
        print(f"  {name:<58}{value:>10.4g}{verdict}", flush=True)
        self.missed += not met

    def exit(self):
        sys.exit(1 if self.missed else 0)
