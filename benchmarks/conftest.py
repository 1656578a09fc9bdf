"""The movies, and the way to play them, for `pytest benchmarks`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytest
from common import reference_frames


@pytest.fixture(scope="session")
def movie() -> np.ndarray:
    return reference_frames()


@pytest.fixture(scope="session")
def moving_movie() -> np.ndarray:
    return reference_frames(moving=True)


@pytest.fixture
def play(benchmark: Any) -> Callable[..., None]:
    """Time one call for each frame, in order: what learns as it goes cannot be given the same frame again."""

    def play(call: Callable[[np.ndarray], object], frames: Sequence[np.ndarray]) -> None:
        coming = iter(frames)
        benchmark.pedantic(call, setup=lambda: ((next(coming),), {}), rounds=len(frames))

    return play
