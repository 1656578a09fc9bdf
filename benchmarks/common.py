"""What the benchmarks share: the scorers in ../shared/tools, and a timer."""

import importlib
import os
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

SHARED = Path(os.environ.get("OASIS_RT_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def shared_tool(name: str) -> ModuleType:
    """Import score_cells, score_hard, score_spikes or reference_movie."""
    if not (SHARED / "tools").is_dir():
        sys.exit(f"This benchmark needs the scorers in {SHARED / 'tools'}; set OASIS_RT_SHARED to move that.")
    sys.path.append(str(SHARED / "tools"))
    return importlib.import_module(name)


def best_seconds(call: Callable[[], object], repeat: int = 5) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeat))
