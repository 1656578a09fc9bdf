"""The pipeline's slowest frames, large frames and long runs, and its accuracy on variations of the movie.

python benchmarks/pipeline.py [worst] [scale] [endurance] [accuracy] [hard]
"""

import json
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import tifffile
from common import CELL_DIAMETER, FRAME_RATE, SHARED, peak_bytes, reference_frames, shared_tool

import oasis_rt as rt

scorer = shared_tool("score_cells")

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


def cpu_seconds(frames: np.ndarray, cells: rt.CellSet | None) -> tuple[np.ndarray, rt.CellSet]:
    """Of this thread, for each frame; and the cells at the end. Given cells are prepared for."""
    pipeline, seconds = rt.Pipeline(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER, cells=cells), []
    if cells is not None:
        pipeline.prepare(frames.shape[1:])
    for frame in frames:
        start = time.thread_time()
        pipeline.process(frame)
        seconds.append(time.thread_time() - start)
    return np.array(seconds), pipeline.cells


def worst() -> None:
    """A replay does the same work in each frame, so the lesser of two times leaves out the machine's part."""
    frames, cells = reference_frames(), None
    for name in "from no cells", "given its cells":
        (once, _), (again, cells) = cpu_seconds(frames, cells), cpu_seconds(frames, cells)
        ms = 1e3 * np.minimum(once, again)
        median, slowest = np.median(ms[1:]), 1 + ms[1:].argmax()
        print(
            f"{name}: median {median:.2f} ms, 99% {np.percentile(ms[1:], 99):.2f} ms, "
            f"worst {ms[slowest] / median:.1f} medians (frame {slowest}), first {1e3 * once[0]:.1f} ms; "
            f"worst of either run {1e3 * max(once[1:].max(), again[1:].max()) / median:.1f} medians"
        )


def tiled(across: int) -> str:
    """Play half of the movie in each of `across` x `across` tiles, each from another point in time."""
    movie = reference_frames()
    n_frames, side = len(movie) // 2, movie.shape[1]
    starts = np.linspace(0, n_frames, across**2).astype(int).reshape(across, across)
    frame = np.empty((across, side, across, side), movie.dtype)
    pipeline, seconds = rt.Pipeline(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER), []
    for t in range(n_frames):
        for (row, column), first in np.ndenumerate(starts):
            frame[row, :, column] = movie[first + t]
        start = time.perf_counter()
        pipeline.process(frame.reshape(across * side, -1))
        seconds.append(time.perf_counter() - start)
    megabytes = (peak_bytes() - movie.nbytes) / 1e6
    return (
        f"{across * side} x {across * side}: {len(pipeline.cells)} cells, "
        f"{1 / np.mean(seconds):.1f} frames/s, peak {megabytes:.0f} MB without the movie"
    )


def scale() -> None:
    reference_frames()  # made here if need be, so that making it is in no peak
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for across in 1, 4:
            print(pool.submit(tiled, across).result(), flush=True)


def endurance() -> None:
    movie = scorer.ReferenceMovie(size=200, n_cells=70, n_frames=30_000)
    pipeline, seconds = rt.Pipeline(frame_rate=30, cell_diameter=12), 0.0
    for count, frame in enumerate(movie, 1):
        start = time.perf_counter()
        pipeline.process(frame)
        seconds += time.perf_counter() - start
        if count % 5000 == 0:
            peak = peak_bytes() / 1e6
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
    parts = {"endurance": endurance, "worst": worst, "scale": scale, "accuracy": accuracy, "hard": hard}
    for part in sys.argv[1:] or parts:
        parts[part]()
