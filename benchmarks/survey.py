"""Time, memory and accuracy of the offline survey.

    python benchmarks/survey.py             # the 512 x 512 x 3000 reference movie
    python benchmarks/survey.py --long      # and that movie ten times over; needs 10 GB of disk
    python benchmarks/survey.py --accuracy  # the small and the labelled movie, with both sets of settings
    python benchmarks/survey.py --halves    # each hard case's second half, from a survey of its first or not

Time is the CPU time of all threads together. Each survey has a process of its own, for its peak memory.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import peak_bytes, shared_tool

import oasis_rt as rt
from oasis_rt import scalpel

scorer, hard = shared_tool("score_cells"), shared_tool("score_hard")


def as_run(survey: scalpel.Survey) -> Any:
    centres = np.array([scorer.centre(cell.image()) for cell in survey.cells])
    return scorer.Run(centres, survey.traces, [np.zeros(0, int)] * len(centres), np.ones(1))


def in_words(scores: dict[str, float]) -> str:
    names = "found", "recall", "precision", "f1", "trace_r", "answered", "false_share"
    return ", ".join(f"{name} {scores[name]:.3g}" for name in names if name in scores)


def measure(path: Path, repeats: int, truth: Any) -> float:
    """Print what one survey cost, and return its seconds of CPU time."""
    start, wall = time.process_time(), time.perf_counter()
    survey = scalpel.fit([path] * repeats, frame_rate=truth.frame_rate, cell_diameter=truth.diameter)
    seconds, wall = time.process_time() - start, time.perf_counter() - wall
    n_frames = survey.traces.shape[1]
    print(
        f"{n_frames} frames: {seconds:.1f} s of CPU ({wall:.1f} s of waiting), "
        f"{1e3 * seconds / n_frames:.1f} ms a frame, peak {peak_bytes() / 1e9:.2f} GB"
    )
    for change in ({"cut": 0.15}, {"lam": "quantile"}, {"lam": "validation"}) if repeats == 1 else ():
        start = time.process_time()
        survey.refit(**change)
        print(f"  refit with {change}: {(time.process_time() - start) / seconds:.0%} of that time")
    survey.traces = survey.traces[:, : truth.n_frames]
    print(f"  {in_words(scorer.score_simulated(as_run(survey), truth))}", flush=True)
    return seconds


def speed(path: Path, lengths: list[int]) -> None:
    truth = scorer.ReferenceMovie()
    if not path.exists():
        frames = np.lib.format.open_memmap(path, "w+", np.int16, (truth.n_frames, truth.size, truth.size))
        for index, frame in enumerate(truth):
            frames[index] = frame
        del frames
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        seconds = [pool.submit(measure, path, repeats, truth).result() for repeats in lengths]
    if len(lengths) > 1:
        print(f"{lengths[-1]} times the frames take {seconds[-1] / seconds[0]:.1f} times as long")


def accuracy() -> None:
    truth = scorer.ReferenceMovie(**scorer.SIMULATED["small"])
    frames = [frame + 100 for frame in truth]  # the paper's dF/F needs the digitiser's offset removed
    labels = json.loads((scorer.MOVIES / "labelled_cells.json").read_text())
    for name, settings in ("defaults", scalpel.Settings()), ("paper", scalpel.PAPER):
        survey = scalpel.fit(
            scorer.MOVIES / "labelled.tif", frame_rate=7, cell_diameter=10, settings=settings
        )
        print(f"labelled, {name}: {in_words(scorer.score_labelled(as_run(survey), labels))}", flush=True)
        survey = scalpel.fit(frames, frame_rate=30, cell_diameter=truth.diameter, settings=settings)
        print(f"small, {name}: {in_words(scorer.score_simulated(as_run(survey), truth))}", flush=True)


def second_half(frames: Any, truth: Any, cells: rt.CellSet | None) -> dict[str, float]:
    """Score a live run that sees only the second half."""
    pipeline = rt.Pipeline(frame_rate=truth.frame_rate, cell_diameter=truth.diameter, cells=cells)
    fired = defaultdict(list)
    for index in range(truth.n_frames // 2, truth.n_frames):
        result = pipeline.process(frames[index])
        for cell_id in result.cell_ids[result.fired].tolist():
            fired[cell_id].append(index)
    centres = np.array([cell.centre for cell in pipeline.cells])
    run = scorer.Run(centres, None, [np.array(fired[each]) for each in pipeline.cells.ids], np.ones(1))
    return hard.score(run, truth)


def halves(case: str, frames: Any, truth: Any) -> None:
    first = frames[: truth.n_frames // 2]
    survey = scalpel.fit(first, frame_rate=truth.frame_rate, cell_diameter=truth.diameter)
    for name, cells in ("from the survey", survey.cells), ("from nothing", None):
        print(f"{case}, {name}: {in_words(second_half(frames, truth, cells))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--long", action="store_true")
    parser.add_argument("--accuracy", action="store_true")
    parser.add_argument("--halves", action="store_true")
    parser.add_argument("--movie", type=Path, help="an .npy file in which to keep the rendered movie")
    arguments = parser.parse_args()
    if arguments.accuracy:
        accuracy()
    elif arguments.halves:
        for case in ("plain", *hard.HARD):
            truth = hard.make(case)
            halves(case, np.stack(list(truth)), truth)
    else:
        with tempfile.TemporaryDirectory() as folder:
            speed(arguments.movie or Path(folder, "reference.npy"), [1, 10] if arguments.long else [1])
