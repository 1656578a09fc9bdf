"""The pipeline's time and memory on the reference movie, and its accuracy on variations of it.

python benchmarks/pipeline.py [speed] [endurance] [accuracy] [hard]
"""

import json
import resource
import sys
import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import tifffile
from common import SHARED, shared_tool

import oasis_rt as rt
from oasis_rt.cells.discovery import Discovery
from oasis_rt.cells.seudo import Seudo
from oasis_rt.imaging.activity import Activity
from oasis_rt.imaging.registration import Registration

scorer = shared_tool("score_cells")

STAGES = {
    "register and bin": (Registration, "align"),
    "fit cells and background": (Activity, "measure"),
    "SEUDO's patches": (Seudo, "solve_patches"),
    "spikes and the result": (rt.Pipeline, "_report"),
    "learn the template": (Registration, "learn"),
    "learn baseline and noise": (Activity, "learn"),
    "discovery": (Discovery, "step"),
}
VARIATIONS: dict[str, dict[str, Any]] = {
    "small": {},
    "moving": {"motion_px": 2.0},
    "diameter 6": {"size": 100, "diameter": 6},
    "diameter 24": {"size": 400, "diameter": 24},
    "2 photons": {"photons": 2},
    "30 photons": {"photons": 30},
    "a quarter of the cells": {"n_cells": 18},
    "twice the cells": {"n_cells": 140},
}


def frame_seconds(frames: Iterable[np.ndarray], **settings: Any) -> tuple[np.ndarray, rt.Pipeline]:
    pipeline, seconds = rt.Pipeline(frame_rate=30, cell_diameter=12, **settings), []
    for frame in frames:
        start = time.perf_counter()
        pipeline.process(frame)
        seconds.append(time.perf_counter() - start)
    return np.array(seconds), pipeline


def fourfold(frames: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Four copies of a movie side by side, each at another point in time."""
    for t in range(len(frames)):
        a, b, c, d = (frames[(t + k * len(frames) // 4) % len(frames)] for k in range(4))
        yield np.block([[a, b], [c, d]])


def profile(frames: list[np.ndarray], blur: float) -> None:
    spent: dict[str, float] = defaultdict(float)

    def timed(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = method(*arguments)
            spent[name] += time.perf_counter() - start
            return result

        return call

    with ExitStack() as patches:
        for name, (owner, method) in STAGES.items():
            patches.enter_context(mock.patch.object(owner, method, timed(name, getattr(owner, method))))
        frame_seconds(frames)
    for name in STAGES:
        print(f"  {name:28}{spent[name] / len(frames) / blur:.3f} blurs")


def speed() -> None:
    frames = list(scorer.ReferenceMovie())
    blur = scorer.blur_seconds(512)
    print(f"one blur: {1e3 * blur:.2f} ms")
    for name, movie, threads in [
        ("512 x 512", frames, 1),
        ("512 x 512, two threads", frames, 2),
        ("1024 x 1024", fourfold(frames), 1),
    ]:
        seconds, pipeline = frame_seconds(movie, threads=threads)
        p99, worst = np.percentile(seconds[1:], [99, 100]) / blur
        print(
            f"{name:24}{len(pipeline.cells):5} cells  {1 / seconds.mean():4.0f} frames/s  blurs: mean "
            f"{seconds.mean() / blur:.3f}, p99 {p99:.3f}, worst {worst:.2f}, first {seconds[0] / blur:.1f}"
        )
    profile(frames, blur)
    tracemalloc.start()  # the kernels allocate through NumPy, so this sees everything
    frame_seconds(frames)
    print(f"peak memory at 512 x 512: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def endurance() -> None:
    movie = scorer.ReferenceMovie(size=200, n_cells=70, n_frames=30_000)
    pipeline, seconds = rt.Pipeline(frame_rate=30, cell_diameter=12), 0.0
    for count, frame in enumerate(movie, 1):
        start = time.perf_counter()
        pipeline.process(frame)
        seconds += time.perf_counter() - start
        if count % 5000 == 0:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print(f"{count:6} frames: {len(pipeline.cells)} cells, {seconds / 5:.3f} ms, peak {peak:.0f} MB")
            seconds = 0.0


def show(name: str, scores: dict[str, float]) -> None:
    untimed = {key: value for key, value in scores.items() if key not in ("fps", "p50_ms", "p99_ms")}
    print(f"{name:24}", *(f"{key} {value:.3g}" for key, value in untimed.items()), flush=True)


def accuracy() -> None:
    for name, settings in VARIATIONS.items():
        movie = scorer.ReferenceMovie(**{"size": 200, "n_cells": 70} | settings)
        show(name, scorer.score_simulated(scorer.run_product(movie, 30, movie.diameter), movie))
    movies = SHARED / "data" / "movies"
    run = scorer.run_product(tifffile.imread(movies / "labelled.tif"), 7.0, 10.0)
    show("labelled", scorer.score_labelled(run, json.loads((movies / "labelled_cells.json").read_text())))


def hard() -> None:
    """From frames to triggers, with the troubles of a behaving animal and on recorded movies."""
    hard_scorer = shared_tool("score_hard")
    for case in ["plain", *hard_scorer.HARD, *hard_scorer.RECORDED, "awake", "culture"]:
        show(case, hard_scorer.run_case(case))


if __name__ == "__main__":
    # The memory peak needs this order.
    parts = {"endurance": endurance, "speed": speed, "accuracy": accuracy, "hard": hard}
    for part in sys.argv[1:] or parts:
        parts[part]()
