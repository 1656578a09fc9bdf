"""Benchmarks reach into private code and CI does not time them, so these keep them from going stale."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support import needs

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def load(monkeypatch):
    """Import a benchmark as if it were run. Names such as `files` and `hooks` are forgotten afterwards."""
    monkeypatch.syspath_prepend(FOLDER)
    names = {path.stem for path in FOLDER.glob("*.py")} - sys.modules.keys()

    def load(name):
        if "shared_tool(" in (path := FOLDER / f"{name}.py").read_text("utf-8"):
            needs.shared_file("tools")
        spec = importlib.util.spec_from_file_location(name, path)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        return module

    yield load
    for name in names:
        sys.modules.pop(name, None)


@needs.pty
@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_a_benchmark_imports_and_says_what_it_is(load, name):
    assert load(name).__doc__


def test_the_timed_stages_are_those_of_a_frame(load):
    movie = Simulation(n_frames=300, shape=(64, 64), n_cells=6, cell_diameter=12).array()
    frame = load("test_frame")
    steps = list(frame.in_stages(frame.pipeline_for(movie), movie))
    assert len(steps) == len(movie) * len(frame.STAGES)
    timed = [step.fluorescence for step in steps if isinstance(step, rt.FrameResult)]
    assert timed[-1].size
    np.testing.assert_equal(timed, [r.fluorescence for r in map(frame.pipeline_for(movie).process, movie)])
