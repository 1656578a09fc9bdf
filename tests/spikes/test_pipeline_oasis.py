"""Online OASIS as a pipeline runs it, from frames."""

import json

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.result import FrameResult
from support.runs import Run, answers, spike_trains

SPIKES = [[90, 200, 298], [150, 240]]


@pytest.fixture(scope="module")
def movie():
    return Simulation(spikes=spike_trains(300, *SPIKES), centres=[(40, 60), (70, 30)], amplitude=2).array()


def estimate(results, cell_id):
    """By the frame that each value describes."""
    return {r.index - r.lag: float(r.deconvolved[r.cell_ids == cell_id].sum()) for r in results}


def peaks(values):
    """The frames at which a cell's large estimates begin."""
    large = {frame for frame, value in values.items() if value > max(values.values()) / 4}
    return sorted(frame for frame in large if not large & {frame - 1, frame - 2})


@pytest.mark.parametrize("trigger", ["kalman", "oasis"])
def test_each_cell_gets_its_own_spikes_from_when_it_is_found(movie, trigger):
    run = Run(movie, trigger=trigger)
    results = run.results + run.pipeline.pending()
    assert run.pipeline.lag == 5 and run.pipeline.n_frames == 300
    assert [r.index for r in results] == list(range(305))
    for cell, spikes in zip(run.cells, SPIKES, strict=True):
        found_by, *later = spikes
        assert [t for t in peaks(estimate(results, cell.id)) if t > found_by + 30] == pytest.approx(
            later, abs=1
        )
        assert answers(run.fired(cell.id), later)


def test_a_spike_just_before_skipped_frames_comes_out_during_them(movie):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10, lag=4)
    results = [pipeline.skip() if 203 <= t < 215 else pipeline.process(movie[t]) for t in range(280)]
    values = estimate(results, pipeline.cells[0].id)
    assert [t for t in peaks(values) if t > 120] == pytest.approx([200], abs=1)
    assert not any(values[t] for t in range(203, 215))


def test_the_settings_make_the_same_pipeline_again():
    settings = rt.Pipeline(frame_rate=30, cell_diameter=10, trigger="oasis", indicator="GCaMP6s").settings
    assert (settings["trigger"], settings["indicator"], settings["lag"]) == ("oasis", "GCaMP6s", 5)
    assert rt.Pipeline(**json.loads(json.dumps(settings))).settings == settings


def test_a_result_of_another_source_has_no_estimate():
    two = np.zeros(2)
    result = FrameResult(
        index=0, status="ok", cell_ids=np.arange(2), fluorescence=two, spikes=two, fired=two > 0
    )
    assert result.deconvolved.shape == (2,) and np.isnan(result.deconvolved).all()
