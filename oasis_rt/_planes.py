"""Memory for images that kernels sweep together."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

LINE = 64  # bytes of a cache line
STAGGER = 5 * LINE  # planes that lay a multiple of 4 kB apart would evict each other's rows
HUGE_PAGE = 2 << 20  # NumPy asks for these from 4 MB up; they spare a cold frame its address translations


def planes(count: int, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> list[NDArray[Any]]:
    """Arrays of zeros in one block, each starting on a cache line, and already in memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    step = -(-size // LINE) * LINE + STAGGER
    unit = HUGE_PAGE if count * step > HUGE_PAGE // 2 else LINE
    block = np.zeros((-(-count * step // unit) + 1) * unit, np.uint8)
    first = -block.ctypes.data % unit
    block[first : first + count * step] = 0  # or some frame would wait for the system to find the pages
    return [
        block[at : at + size].view(dtype).reshape(shape) for at in range(first, first + count * step, step)
    ]
