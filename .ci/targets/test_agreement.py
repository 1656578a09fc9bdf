"""A target's results are x86-64 Linux's, to rounding. Run there as a script, this saves them."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oasis_rt as rt
from oasis_rt import dendrite, scalpel
from oasis_rt._simulation import Simulation
from support.dendrites import simulate

SAVED = Path(os.environ["OASIS_RT_PLATFORMS"], "agreement.npz")
TREE = dendrite.Tree([*range(-1, 39), 19, *range(40, 59)], lengths=3)


def inputs():
    """Saved, since another NumPy may draw other numbers."""
    movie = Simulation(n_frames=400, shape=(64, 80), spike_rate=0.4, motion=2, seed=1)
    random = np.random.default_rng(0)
    spikes = random.poisson(0.02, (5, 900))
    calcium = [np.convolve(train, 0.93 ** np.arange(100))[:900] for train in spikes]
    table = simulate(TREE, n_frames=100, sites=10, baseline=4).table
    return {
        "movie": movie.array(),
        "traces": calcium + random.normal(2, 0.2, spikes.shape),
        **dict(zip(("frames", "nodes", "values"), table, strict=True)),
    }


def pipeline(given):
    cells = rt.Pipeline(frame_rate=30, cell_diameter=10)
    results = [cells.process(frame) for frame in given["movie"]]
    fields = "cell_ids", "fired", "fluorescence", "deconvolved", "shift"
    joined = {name: np.concatenate([getattr(result, name) for result in results]) for name in fields}
    return joined | {"footprints": np.stack([cell.image() for cell in cells.cells])}


def survey(given):
    return {"traces": scalpel.fit(given["movie"], frame_rate=30, cell_diameter=10).traces}


def spikes(given):
    found = {"offline": rt.deconvolve(given["traces"], frame_rate=30).spikes}
    for trigger in ("kalman", "oasis"):
        detector = rt.SpikeDetector(5, frame_rate=30, trigger=trigger)
        steps = [detector.step(values) for values in given["traces"].T]
        found |= {f"{trigger} fired": [step.fired for step in steps], trigger: [s.deconvolved for s in steps]}
    return found


def tree(given):
    smoothed = dendrite.smooth(TREE, given["frames"], given["nodes"], given["values"], frame_rate=50)
    return {"calcium": smoothed.calcium}


# With each, the difference allowed, as a share of the largest value. The pipeline works in single precision.
CASES = {pipeline: 5e-3, survey: 5e-3, spikes: 1e-6, tree: 1e-4}


@pytest.mark.parametrize("case", CASES)
def test_it_agrees(case, capsys):
    worst = 0
    with np.load(SAVED) as saved:
        for name, values in case(saved).items():
            expected = saved[f"{case.__name__} {name}"]
            assert np.nansum(np.abs(expected)) > 0, name
            if expected.dtype.kind == "f":
                largest = np.nanmax(np.abs(expected))
                assert_allclose(values, expected, rtol=0, atol=CASES[case] * largest, err_msg=name)
                worst = max(worst, np.nanmax(np.abs(values - expected)) / largest)
            else:
                assert_array_equal(values, expected, err_msg=name)
    with capsys.disabled():
        print(f"{case.__name__} differs from x86-64 Linux by {worst:.0e} of its range")


if __name__ == "__main__":
    given = inputs()
    results = {f"{case.__name__} {name}": values for case in CASES for name, values in case(given).items()}
    np.savez(SAVED, **given, **results)
