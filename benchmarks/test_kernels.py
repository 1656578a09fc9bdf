"""The time of motion correction and of spike inference, each alone."""

import numpy as np
import pytest
from common import CELL_DIAMETER, FRAME_RATE
from scipy import ndimage

import oasis_rt as rt
from oasis_rt.imaging.registration import Registration
from support.ar_traces import simulate

CELLS, SAMPLES, SETTLING_FRAMES, TIMED_FRAMES = 450, 3000, 100, 200
MODELS = {"AR(1)": (0.95, 0.3, 2.4), "AR(2)": ((1.7, -0.712), 1.0, 25.0)}  # g, noise and penalty


def sheared(frame: np.ndarray, pixels: float) -> np.ndarray:
    return ndimage.affine_transform(frame, [[1, 0], [pixels / len(frame), 1]], order=1, mode="nearest")


TROUBLES = {
    "moving": lambda t, frame: frame,
    "sheared": lambda t, frame: sheared(frame, t % 7 - 3),
    "jumping": lambda t, frame: np.roll(frame, t % 2 * len(frame) // 10, 0),
    "refused": lambda t, frame: frame.T.copy(),
}


@pytest.mark.benchmark(group="registration")
@pytest.mark.filterwarnings("ignore:frames no longer match")
@pytest.mark.parametrize("trouble", TROUBLES)
def test_registration(play, moving_movie, trouble):
    shape = moving_movie.shape[1:]
    registration = Registration(shape, frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER, binning=2)

    def register(frame: np.ndarray) -> None:
        registration.align(frame)
        registration.learn()

    for frame in moving_movie[:SETTLING_FRAMES]:
        register(frame)
    timed = moving_movie[SETTLING_FRAMES:][:TIMED_FRAMES]
    play(register, [TROUBLES[trouble](t, frame) for t, frame in enumerate(timed)])


@pytest.mark.benchmark(group="spikes, a step of 450 cells")
@pytest.mark.parametrize("trigger", ["kalman", "oasis"])
def test_detector(play, trigger):
    traces, _ = simulate(noise=0.2, shape=(CELLS, SAMPLES))
    play(rt.SpikeDetector(CELLS, frame_rate=FRAME_RATE, trigger=trigger).step, traces.T.copy())


@pytest.mark.benchmark(group="spikes, a step of 450 cells")
@pytest.mark.parametrize("model", MODELS)
def test_online_oasis(play, model):
    g, noise, lam = MODELS[model]
    traces, _ = simulate(g, noise, shape=(CELLS, SAMPLES))
    play(rt.OnlineOasis(CELLS, g=g, lam=lam, lag=5).step, traces.T.copy())


@pytest.mark.benchmark(group="spikes, a trace of 3000 samples")
@pytest.mark.parametrize("model", MODELS)
def test_deconvolve(play, model):
    g, noise, lam = MODELS[model]
    traces, _ = simulate(g, noise, shape=(CELLS, SAMPLES))
    play(lambda trace: rt.deconvolve(trace, g=g, lam=lam, baseline=0), traces)
