"""Whether a stop always stops: every single error on our firmware's cable, and a long random campaign.

Needs what tests/support/uno.py needs.   Usage: stops.py [errors | campaign] [--runs N] [--seed N]
"""

import argparse
import gc
import logging
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support import cable, campaign
from support.uno import Uno, build

WATCHDOG, PROMPT = 0.5, 0.1  # seconds


def errors(uno: Uno) -> None:
    stops = defaultdict(list)
    for phase, error in cable.every_error():
        stops[phase, error.code.name].append(cable.stop_through(uno, phase, error, timeout=WATCHDOG))
        gc.freeze()  # or collecting the simulator's growing log would be timed too
    print(
        "While     In        Errors  Not opened  Faults  Confirmed  Low: median, worst, worst after arrival"
    )
    for (phase, name), trials in stops.items():
        made = [stop for stop in trials if stop is not None]
        faults, confirmed = sum(bool(stop.fault) for stop in made), sum(stop.confirmed for stop in made)
        median, worst = 1000 * np.percentile([stop.low_after for stop in made] or [np.nan], [50, 100])
        arrived = 1000 * max((stop.after_arrival for stop in made), default=np.nan)
        counts = f"{len(trials):6} {len(trials) - len(made):11} {faults:7} {confirmed:10}"
        print(f"{phase:9} {name:9} {counts}  {median:6.1f} ms {worst:6.1f} ms {arrived:6.1f} ms")
    made = [stop for trials in stops.values() for stop in trials if stop is not None]
    slow = sum(stop.low_after > (WATCHDOG if stop.fault else PROMPT) for stop in made)
    false = sum(stop.confirmed and stop.high_at_return for stop in made)
    print(f"{sum(map(len, stops.values()))} errors: {slow} stops too slow, {false} confirmed while high")
    if slow or false:
        sys.exit(1)


def long_campaign(uno: Uno, runs: int, seed: int) -> None:
    for device in ("byte", "micro-manager", "oasis"):
        seen = campaign.run(
            lambda device=device: campaign.Board(uno) if device == "oasis" else campaign.Box(device),
            runs=runs,
            steps=50,
            from_seed=seed,
        )
        print(
            f"{device}: no violation in", ", ".join(f"{count} {what}" for what, count in sorted(seen.items()))
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["errors", "campaign"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, Uno(build(Path(folder))) as uno:
        if options.part != "campaign":
            errors(uno)
        if options.part != "errors":
            long_campaign(uno, options.runs, options.seed)


if __name__ == "__main__":
    main()
