"""The closed loop, with a record and an output, must run the 512 x 512 reference movie in 300 MB.

    memory.py play [FRAMES] | memory.py watch

`play` runs on this machine, since the simulation needs more than the loop. The whole movie starts from no
cells. A part of it starts with all 450, so that the loop is at its full size. Under qemu, qemu counts too.
"""

import pickle
import re
import sys
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np

import oasis_rt as rt
from oasis_rt.firmware_io import open_output

CAP = 300e6  # bytes of resident memory
SHAPE = 512, 512
PATIENT = {"deadline": 600, "limits": rt.LineLimits(max_overrun=600, light=False)}  # so every frame counts


def play(n_frames: int | None = None) -> None:
    from reference_movie import ReferenceMovie

    movie = ReferenceMovie()
    images = (row.toarray().reshape(SHAPE) for row in movie.footprints.T.tocsr())
    cells = [rt.Cell.from_image(number, image) for number, image in enumerate(images)] if n_frames else []
    pickle.dump((cells, n_frames or movie.n_frames), sys.stdout.buffer)
    for frame in islice(movie, n_frames):
        pickle.dump(frame.tobytes(), sys.stdout.buffer)


def watch() -> None:
    cells, n_frames = pickle.load(sys.stdin.buffer)
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=12, cells=rt.CellSet(cells) if cells else None)
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"output": open_output("loop://", "byte", timeout=5), "record": Path(scratch, "run.db")}
        with rt.ClosedLoop(pipeline, rules=[rt.OnSpike()], **PATIENT, **settings) as loop:
            for _ in range(n_frames):
                loop.on_frame(np.frombuffer(pickle.load(sys.stdin.buffer), np.int16).reshape(SHAPE))
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    summary = loop.summary()
    print(f"{summary.frames} frames and {len(pipeline.cells)} cells took at most {peak / 1e6:.0f} MB")
    assert loop.fault is None, loop.fault
    assert summary.frames == n_frames and len(pipeline.cells) > 400 and peak < CAP


if __name__ == "__main__":
    {"play": play, "watch": watch}[sys.argv[1]](*map(int, sys.argv[2:]))
