"""Motion correction: its error against the reference simulator's true shifts.

python benchmarks/registration.py [accuracy] [drift] [running] [lens]
"""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from common import shared_tool
from scipy import ndimage

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging.registration import Registration

ReferenceMovie = shared_tool("reference_movie").ReferenceMovie
hard = shared_tool("hard_movies")
MOVING = {"size": 200, "n_cells": 70, "motion_px": 2.0}


def shifts_of(registration: Registration, frames: Iterable[np.ndarray]) -> np.ndarray:
    shifts = []
    for frame in frames:
        shifts.append(registration.align(frame).shift)
        registration.learn()
    return np.array(shifts)


def to_and_fro(frames: list[np.ndarray], count: int) -> Iterator[np.ndarray]:
    last = len(frames) - 1
    return (frames[abs(t % (2 * last) - last)] for t in range(count))


def errors_on(**settings: float) -> np.ndarray:
    movie = ReferenceMovie(**(MOVING | settings))
    registration = Registration((movie.size, movie.size), frame_rate=30, cell_diameter=movie.diameter)
    return shifts_of(registration, movie) - movie.shifts


def accuracy() -> None:
    print("diameter  photons  motion  rms distance from the true shift, apart from an offset (px)")
    for diameter, n_cells, photons, motion in (
        (12, 70, 6, 2),
        (12, 70, 2, 2),
        (6, 70, 2, 2),
        (24, 18, 2, 2),
        (12, 70, 6, 0),
    ):
        errors = errors_on(
            diameter=diameter, n_cells=n_cells, photons=photons, motion_px=motion, n_frames=1000
        )
        print(f"{diameter:8} {photons:8} {motion:7}  {np.hypot(*errors.std(0)):.3f}")


def drift() -> None:
    """Plays 501 frames forwards and backwards, so that every 1000 frames hold the same images."""
    movie = ReferenceMovie(**MOVING, n_frames=501)
    registration = Registration((movie.size, movie.size), frame_rate=30, cell_diameter=12, binning=2)
    shifts = shifts_of(registration, to_and_fro(list(movie), 30_000))
    errors = shifts - list(to_and_fro(list(movie.shifts), 30_000))
    distance = np.hypot(*(errors[-1000:].mean(0) - errors[:1000].mean(0)))
    print(f"over 30,000 frames: drift {distance:.3f} px, rms error {np.hypot(*errors.std(0)):.3f} px")


def true_field(movie: Any, t: int, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """How far the tissue at (y, x) is seen to have moved. That depends on when it is scanned."""
    moved = np.zeros((2, *y.shape))
    for _ in range(3):
        rows, columns = np.clip(np.round(moved + np.array([y, x])), 0, movie.size - 1).astype(int)
        times = 8 * (t + rows / movie.size)
        path = np.array([np.interp(times, np.arange(len(axis)), axis) for axis in movie.paths.T])
        moved = movie.vigour[t] * (
            path + movie.bend_weights[t][:, None, None] * movie.bends[:, rows, columns]
        )
    return moved


def running() -> None:
    """The applied field is read off by resampling two ramps, so the error includes the resampler's steps."""
    print("strength  diameter  refused  rms error (px): all frames, running, running with the best one shift")
    for strength, diameter, n_cells in (1, 12, 70), (2, 12, 70), (1, 6, 70), (1, 24, 18):
        movie = hard.Running(strength, diameter=diameter, n_cells=n_cells)
        registration = Registration((movie.size, movie.size), frame_rate=30, cell_diameter=diameter)
        grid = np.indices(registration.frame_shape, np.float32)
        points = np.s_[:, 2::5, 2::5]
        errors, truths, refused = [], [], 0
        for t, frame in enumerate(movie):
            refused += not registration.align(frame).ok
            applied = np.array([kernel.resampled(ramp, 1, registration._source.shifts) for ramp in grid])
            registration.learn()
            truths.append(true_field(movie, t, *grid[points]))
            errors.append((applied - grid)[points] - truths[-1])
        runs = movie.vigour > 0.8 * strength
        errors -= np.nanmedian(errors, axis=0)
        rigid = (truths - np.mean(truths, (2, 3), keepdims=True))[runs]
        figures = (np.sqrt(2 * np.nanmean(each**2)) for each in (errors, errors[runs], rigid))
        print(f"{strength:8} {diameter:9} {refused:8} ", *(f"{figure:6.2f}" for figure in figures))


def lens() -> None:
    """What a bin's light owes to the shift, by regression, over its noise. Cells' activity sets the floor."""
    movie = hard.Lens(n_frames=1500)
    registration = Registration((movie.size, movie.size), frame_rate=30, cell_diameter=12, binning=2)
    images, dragged, shifts = [], [], []
    for frame in movie:
        shifts.append(registration.align(frame).shift)
        registration.learn()
        images.append(registration.image.copy())
        moved = ndimage.shift(frame.astype(float), np.negative(shifts[-1]), order=1, mode="nearest")
        dragged.append(moved.reshape(100, 2, 100, 2).mean((1, 3)))
    print(f"rms error of the shift: {np.hypot(*np.std(shifts - movie.shifts, axis=0)):.2f} px")
    basis = np.linalg.qr(shifts[300:] - np.mean(shifts[300:], 0))[0]
    radius = 2 * np.hypot(*np.indices((100, 100)) - 49.75)
    for name, stack in ("corrected", np.array(images[300:])), ("only shifted", np.array(dragged[300:])):
        for place, bins in ("middle", radius < 70), ("rim", np.abs(radius - 89) < 3):
            light = stack[:, bins] - np.nanmean(stack[:, bins], 0)
            owed = np.linalg.norm(basis.T @ np.nan_to_num(light), axis=0) / np.sqrt(np.isfinite(light).sum(0))
            ratio = np.median(owed / np.nanstd(np.diff(light, axis=0), 0)) * np.sqrt(2)
            print(f"{name:13} {place:7} {ratio:.2f} of the noise, {np.isnan(light).mean():.0%} missing")


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "drift": drift, "running": running, "lens": lens}
    for part in sys.argv[1:] or parts:
        parts[part]()
