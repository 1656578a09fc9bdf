"""Passes that are shared between two threads."""

import gc
import multiprocessing
import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt import _stages
from oasis_rt._crew import Crew
from oasis_rt._simulation import Simulation

LARGE = 10**5  # bins
TASKS = Path("/proc/self/task")


@pytest.fixture(scope="module")
def frames():
    """An odd size, so that the halves differ, with cells across the line between them."""
    centres = [(y, x) for y in (14, 48, 53, 85) for x in (12 + y % 7 * 3, 55 + y % 3 * 9, 98)]
    return np.stack(list(Simulation(shape=(101, 110), centres=centres, n_frames=300, motion=1.5, seed=3)))


def replay(frames, threads=2, **settings):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10, threads=threads, **settings)
    return [pipeline.process(frame) for frame in frames], pipeline


def numbers(results):
    return np.concatenate([np.r_[r.shift, r.fluorescence, r.deconvolved, r.fired, r.dff] for r in results])


@pytest.fixture
def in_halves(monkeypatch):
    monkeypatch.setattr(_stages, "Crew", lambda _, threads: Crew(LARGE, threads))


def test_only_large_frames_are_shared_and_only_with_leave():
    several_cores = (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) > 1
    for side, threads, parts, helped in (128, 2, 1, False), (512, 1, 2, False), (512, 8, 2, several_cores):
        pipeline = rt.Pipeline(frame_rate=30, cell_diameter=12, threads=threads)
        pipeline.process(np.zeros((side, side)))
        assert (pipeline._stages.crew.n_parts, pipeline._stages.crew.has_helper) == (parts, helped)


@pytest.mark.parametrize("trigger", ["kalman", "oasis"])
def test_it_makes_no_difference_who_does_a_half(frames, in_halves, trigger):
    alone, _ = replay(frames, threads=1, trigger=trigger)
    assert sum(r.fired.sum() for r in alone) > 5
    np.testing.assert_array_equal(numbers(replay(frames, trigger=trigger)[0]), numbers(alone))


def test_nor_does_a_busy_machine(frames, in_halves):
    found = []
    rivals = [threading.Thread(target=lambda: found.append(numbers(replay(frames)[0]))) for _ in range(3)]
    for thread in rivals:
        thread.start()
    for thread in rivals:
        thread.join()
    np.testing.assert_array_equal(found, 3 * [numbers(replay(frames, threads=1)[0])])


def test_halves_agree_with_the_whole(frames, request):
    cells = replay(frames)[1].cells
    whole, _ = replay(frames, cells=cells, discover=False)
    request.getfixturevalue("in_halves")
    halves, _ = replay(frames, cells=cells, discover=False)
    np.testing.assert_allclose([r.shift for r in halves], [r.shift for r in whole], atol=0.05)
    difference = np.array([a.fluorescence - b.fluorescence for a, b in zip(halves, whole, strict=True)])
    assert len(cells) >= 6 and np.sqrt(np.nanmean(difference[60:] ** 2)) < 0.15  # noise units


@pytest.mark.parametrize("shape", [(1, 90), (3, 40), (90, 1), (25, 25)])
def test_a_half_may_be_empty_or_tiny(in_halves, shape):
    results, _ = replay(np.random.default_rng(0).poisson(50, (80, *shape)).astype(np.uint16))
    assert results[-1].status == "ok" and not any(r.fired.any() for r in results)


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")
def test_a_helper_ends_with_its_pipeline(frames, in_halves):
    before = set(TASKS.iterdir())
    pipelines = [replay(frames[:n])[1] for n in (1, 1, 5, 5)]
    helpers = set(TASKS.iterdir()) - before
    assert len(helpers) >= sum(p._stages.crew.has_helper for p in pipelines)
    del pipelines
    gc.collect()
    deadline = time.monotonic() + 60
    while any(task.exists() for task in helpers):
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_goes_on_without_the_helper(frames, in_halves):
    _, pipeline = replay(frames[:100])
    context = multiprocessing.get_context("fork")
    near, far = context.Pipe()
    child = context.Process(target=lambda: far.send(numbers(map(pipeline.process, frames[100:150]))))
    child.start()
    assert near.poll(120)
    np.testing.assert_array_equal(near.recv(), numbers(map(pipeline.process, frames[100:150])))
    child.join()
