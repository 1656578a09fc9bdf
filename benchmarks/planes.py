"""Two planes of a volume on one thread, and on a thread each. Run it with two idle cores."""

import statistics
import time

import numpy as np

import oasis_rt as rt
from oasis_rt._simulation import Simulation

N_VOLUMES, TURNS = 300, 3
WAYS = {  # threads, parallel, blanking
    "one thread": (1, False, False),
    "a core each": (1, True, False),
    "a core each, blanking": (1, True, True),
    "two cores for each in turn": (2, False, False),
}


def play(movie: np.ndarray, threads: int, parallel: bool, blanking: bool) -> tuple[float, float]:
    """Milliseconds of wall time and of CPU time for a volume. No rule fires, so no frame is skipped."""
    pipelines = [rt.Pipeline(frame_rate=30, cell_diameter=12, threads=threads) for _ in range(2)]
    rules = [rt.Custom(lambda result: False, plane=plane) for plane in range(2)]
    wall, cpu = time.perf_counter(), time.process_time()
    with rt.ClosedLoop(pipelines, rules=rules, parallel=parallel, blanking=blanking) as loop:
        for frame in movie:
            loop.on_frame(frame, plane=0)
            loop.on_frame(frame, plane=1)
    return 1e3 * (time.perf_counter() - wall) / len(movie), 1e3 * (time.process_time() - cpu) / len(movie)


def main() -> None:
    for side in (128, 512):
        shape, n_cells = (side, side), side**2 // 1000
        movie = Simulation(n_frames=N_VOLUMES, shape=shape, n_cells=n_cells, cell_diameter=12).array()
        turns = [[play(movie, *way) for way in WAYS.values()] for _ in range(TURNS)]
        for name, times in zip(WAYS, zip(*turns, strict=True), strict=True):
            wall, cpu = map(statistics.median, zip(*times, strict=True))
            print(f"{side} x {side}, {name}: {wall:.2f} ms a volume, {cpu:.2f} ms of CPU")


if __name__ == "__main__":
    main()
