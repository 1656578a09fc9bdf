"""What the benchmarks share: the scorers in ../shared/tools, the reference movie, and two gauges."""

import importlib
import os
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import numpy as np

SHARED = Path(os.environ.get("OASIS_RT_SHARED", Path(__file__).resolve().parents[2] / "shared"))
FRAME_RATE, CELL_DIAMETER = 30.0, 12.0  # of the reference movie


def shared_tool(name: str) -> ModuleType:
    """Import score_cells, score_hard, score_spikes or reference_movie."""
    if not (SHARED / "tools").is_dir():
        sys.exit(f"This benchmark needs the scorers in {SHARED / 'tools'}; set OASIS_RT_SHARED to move that.")
    sys.path.append(str(SHARED / "tools"))
    return importlib.import_module(name)


def reference_frames(*, moving: bool = False) -> np.ndarray:
    """Making a movie takes minutes, so it is kept in the temporary folder.

    For a quick trial, OASIS_RT_BENCHMARK_FRAMES cuts it short.
    """
    path = Path(tempfile.gettempdir(), f"oasis_rt_{'moving' if moving else 'reference'}_movie.npy")
    if not path.exists():
        settings = {"motion_px": 2.0, "n_frames": 1500} if moving else {}
        frames = np.stack(list(shared_tool("reference_movie").ReferenceMovie(**settings)))
        np.save(unfinished := path.with_suffix(f".{os.getpid()}.npy"), frames)
        unfinished.replace(path)
    shape = (mapped := np.load(path, mmap_mode="r")).shape
    count = min(shape[0], int(os.environ.get("OASIS_RT_BENCHMARK_FRAMES", shape[0])))
    # Read and not mapped, so that it is in memory exactly once.
    return np.fromfile(path, mapped.dtype, count * mapped[0].size, offset=mapped.offset).reshape(
        -1, *shape[1:]
    )


def peak_bytes() -> float:
    """Resident memory, from Linux. Unlike `ru_maxrss`, it is not inherited from the parent process."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), np.nan)


def best_seconds(call: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeat))
