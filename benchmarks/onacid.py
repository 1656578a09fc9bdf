"""The reference movie through CaImAn's OnACID, between two turns of the pipeline.

    python benchmarks/onacid.py PYTHON_WITH_CAIMAN

OnACID runs without its classifier and without motion correction, and its first batch is not timed.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import CELL_DIAMETER, FRAME_RATE, reference_frames

FIRST_BATCH = 200  # frames


def play_onacid(movie: str) -> str:
    import caiman
    from caiman.source_extraction.cnmf import online_cnmf, params

    radius = round(CELL_DIAMETER / 2)
    settings = {
        "data": {"fnames": [movie], "fr": FRAME_RATE, "decay_time": 0.5},
        "init": {"gSig": (radius - 1, radius - 1), "K": 10, "nb": 2},
        "preprocess": {"p": 1},
        "temporal": {"p": 1},
        "online": {
            "init_batch": FIRST_BATCH,
            "init_method": "bare",
            "expected_comps": 1500,
            "motion_correct": False,
            "sniper_mode": False,
        },
    }
    peer = online_cnmf.OnACID(params=params.CNMFParams(params_dict=settings))
    peer.fit_online()
    return in_words(f"OnACID {caiman.__version__}", peer.t_online, peer.estimates.A.shape[1])


def play_pipeline(frames: np.ndarray) -> str:
    import oasis_rt as rt

    pipeline, seconds = rt.Pipeline(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER), []
    for frame in frames:
        start = time.perf_counter()
        pipeline.process(frame)
        seconds.append(time.perf_counter() - start)
    return in_words("oasis_rt", seconds[FIRST_BATCH:], len(pipeline.cells))


def in_words(name: str, seconds: list[float], n_cells: int) -> str:
    return f"{name}: {1e3 * np.mean(seconds):.2f} ms a frame over {len(seconds)} frames, {n_cells} cells"


def main(python: str) -> None:
    frames = reference_frames()
    with tempfile.TemporaryDirectory() as folder:
        movie = Path(folder, "reference.tif")
        tifffile.imwrite(movie, (frames - frames.min()).view(np.uint16))
        print(play_pipeline(frames), flush=True)
        subprocess.run([python, __file__, "--peer", str(movie)], check=True, cwd=folder)
        print(play_pipeline(frames))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peer"]:
        print(play_onacid(sys.argv[2]))
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
