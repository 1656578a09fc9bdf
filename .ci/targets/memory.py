"""The closed loop on the 512 x 512 reference movie, with a record and an output, must fit in 300 MB.

memory.py write FOLDER FRAMES    # on this machine, since the simulation needs more than the loop
memory.py run FOLDER             # on the target

It starts with all 450 cells, so that a short run is as large as a long one. Under qemu, qemu counts too.
"""

import pickle
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

import oasis_rt as rt
from oasis_rt.firmware_io import open_output

CAP = 300e6  # bytes
SIZE = 512


def write(folder: Path, n_frames: int) -> None:
    from reference_movie import ReferenceMovie

    movie = ReferenceMovie(size=SIZE, n_frames=n_frames)
    images = (row.toarray().reshape(SIZE, SIZE) for row in movie.footprints.T.tocsr())
    cells = [rt.Cell.from_image(number, image) for number, image in enumerate(images)]
    (folder / "cells").write_bytes(pickle.dumps(cells))
    with (folder / "frames").open("wb") as file:
        file.writelines(frame.tobytes() for frame in movie)


def run(folder: Path) -> None:
    cells = pickle.loads((folder / "cells").read_bytes())
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=12, cells=rt.CellSet(cells))
    with tempfile.TemporaryDirectory() as scratch, (folder / "frames").open("rb") as file:
        settings = {"output": open_output("loop://", "byte"), "record": Path(scratch, "run.db")}
        with rt.ClosedLoop(pipeline, rules=[rt.OnSpike()], deadline=60, **settings) as loop:
            while pixels := file.read(2 * SIZE**2):
                loop.on_frame(np.frombuffer(pixels, np.int16).reshape(SIZE, SIZE))
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    print(f"{loop.summary().frames} frames and {len(pipeline.cells)} cells took at most {peak / 1e6:.0f} MB")
    assert loop.fault is None and len(pipeline.cells) > 400 and peak < CAP, loop.fault


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        run(Path(sys.argv[2]))
