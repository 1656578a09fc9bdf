"""A loop that notes what a hook gives it, and acquisitions for it that run in a process of their own."""

import functools
import runpy
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import oasis_rt as rt
from support import engines
from support.rig import PATIENT_LIMITS, LoggingOutput, ScriptedSource, frame

EXAMPLES = Path(__file__).resolve().parents[2] / "docs" / "examples"


class Probe(ScriptedSource):
    """Keeps its frames, and fires on each. `meddle(count, pixels)` may stall, raise or write to them."""

    def __init__(self, frame_rate, meddle=None):
        super().__init__(frame_rate=frame_rate)
        self.frames, self.meddle, self.frame_shape = [], meddle, None

    def process(self, pixels, *, on_result=None):
        self.frames.append(pixels.copy())
        self.frame_shape = pixels.shape
        if self.meddle:
            self.meddle(len(self.frames), pixels)
        return super().process(frame(1), on_result=on_result)


class Watched:
    """A loop that asks for a pulse on every frame of plane 0. `pulses` has the time of each one sent."""

    def __init__(self, *, planes=1, frame_rate=30.0, deadline=60, meddle=None):
        self.probes = [Probe(frame_rate, meddle) for _ in range(planes)]
        self.output, self.reports = LoggingOutput(time.perf_counter), []
        self.loop = rt.ClosedLoop(
            self.probes,
            rules=[rt.OnSpike(refractory=0, pulse=rt.Pulse(width=1e-4))],
            limits=rt.LineLimits(refractory=0, max_rate=1e4, max_duty=1, light=False),
            output=self.output,
            deadline=deadline,
            observers=[SimpleNamespace(start=id, frame=self.reports.append, notice=id, close=list)],
        )

    @property
    def frames(self):
        return [probe.frames for probe in self.probes]

    @property
    def pulses(self):
        return [moment for moment, *_ in self.output.pulses]

    @property
    def warnings(self):
        return "\n".join(notice.message for notice in self.loop.notices if notice.kind == "warning")

    @property
    def states(self):
        return [notice.kind for notice in self.loop.notices if notice.kind != "warning"]


def noise(count, shape=(24, 40), dtype=np.uint16):
    low = -2000 if dtype == np.int16 else 0
    return np.random.default_rng(0).integers(low, 4000, (count, *shape)).astype(dtype)


def stall(count, pixels):
    time.sleep(0.8 if count == 5 else 0)


def dawdle(count, pixels):
    time.sleep(0.04)


def scribble(count, pixels):
    pixels[:] = 0


def leave(count, pixels):
    sys.exit("enough")


@functools.cache
def engine(name):
    return getattr(engines, name)()


def acquire(name, movie, times, *, camera_rate=500, watch=None, **plan):
    engine(name).load(movie, camera_rate)
    watched = Watched(**watch or {})
    with watched.loop as loop:
        saved = engine(name).acquire(loop, times, **plan)
    facts = {key: getattr(watched, key) for key in ("frames", "reports", "pulses", "warnings", "states")}
    return SimpleNamespace(saved=saved, captured=engine(name).captured, fault=loop.fault, **facts)


def patient_loops():
    """For code that takes the defaults: on a loaded machine every frame may be late, and a pulse too long."""
    return mock.patch.object(
        rt, "ClosedLoop", functools.partial(rt.ClosedLoop, deadline=60, limits=PATIENT_LIMITS)
    )


def run_example(name, movie, **arguments):
    engine(name).load(movie, 30)
    example = runpy.run_path(EXAMPLES / f"with_{name.lower()}.py")
    core = {"core": engine(name).core} if name == "Pymmcore" else {}
    with patient_loops():
        example["close_the_loop"](**core, n_frames=len(movie), **arguments)
