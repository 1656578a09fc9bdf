"""What a test needs beyond the package. If it is missing, the test skips, except in CI, where it fails."""

import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("OASIS_RT_SHARED", Path(__file__).resolve().parents[3] / "shared"))

# For what a system does not have at all. tests/windows holds what takes their place.
posix_signals = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
pty = pytest.mark.skipif(os.name != "posix", reason="needs a pty")


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def shared_file(relative):
    path = SHARED / relative
    if not path.exists():
        missing(f"needs ../shared/{relative}")
    return path


def shared_tool(name):
    """Import a module of ../shared/tools: score_cells, score_hard, score_spikes or reference_movie."""
    folder = str(shared_file("tools"))
    if folder not in sys.path:
        sys.path.append(folder)
    return importlib.import_module(name)


def program(name):
    return shutil.which(name) or missing(f"needs the program {name}")


def module(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return missing(f"needs the Python package {name}")
