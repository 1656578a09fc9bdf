"""Step 0: register and bin the frames, against a template that has seen the whole movie."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.cells.profile import Image
from oasis_rt.scalpel._grid import Grid, Images, Store
from oasis_rt.scalpel._live import registration_for
from oasis_rt.scalpel._recording import Frame, Recording
from oasis_rt.scalpel._smoothing import fill
from oasis_rt.scalpel._workers import Workers

OPENING_GLIMPSES, LATER_GLIMPSES = 20, 20  # the template is their mean; the later ones are evenly spaced
GLIMPSE_FRAMES = 10  # are summed into one look at the field
LASTING = 0.5  # share of the mean's detail that each bin's dimmest glimpses must show too
PATIENCE_FRAMES = 1000  # in which the tissue must appear, if the movie starts in the dark
CREEP = 1.0  # pixels
STRETCH_FRAMES = 750  # about so many are registered by one task
LEAD_IN_FRAMES = 64  # its first are played backwards beforehand, to find a faint field and learn the shading


def learn_template(recording: Recording, grid: Grid) -> Image | None:
    """The registered mean of a sample of the frames, or None if the movie shows no lasting structure."""
    registration = registration_for(grid)
    sums, n_matched, n_read = np.zeros((OPENING_GLIMPSES, *grid.shape), np.float32), 0, 0
    for frame in recording.excerpt(range(min(grid.n_frames, PATIENCE_FRAMES))):
        ok = registration.align(frame).ok
        registration.learn()
        n_read += 1
        if ok and registration.has_structure:
            sums[n_matched // GLIMPSE_FRAMES] += registration.image
            n_matched += 1
        if n_matched == OPENING_GLIMPSES * GLIMPSE_FRAMES:
            break
    glimpses = sums[: n_matched // GLIMPSE_FRAMES]
    if not (registration.has_structure and len(glimpses) and _detail_lasts(glimpses, grid.diameter)):
        return None
    later = range(n_read, grid.n_frames)
    for start in range(0, len(later), max(len(later) // LATER_GLIMPSES, GLIMPSE_FRAMES)):
        for frame in recording.excerpt(later[start : start + GLIMPSE_FRAMES]):
            registration.align(frame)
            registration.learn()
    return _where_it_began(registration.mean_image(), recording, grid)


def register(
    recording: Recording, store: Store, template: Image | None, workers: Workers
) -> NDArray[np.float64]:
    """Fill the store and return the shifts, with NaN for what was not seen. No template moves nothing."""
    stretches = store.grid.stretches(STRETCH_FRAMES)

    def task(chunks: list[range]) -> Callable[[], NDArray[np.float64]]:
        frames = range(chunks[0].start, chunks[-1].stop)
        lead_in = recording.excerpt(frames[: 0 if template is None else LEAD_IN_FRAMES])
        return partial(_register_stretch, lead_in, recording.excerpt(frames), chunks, store, template)

    return np.concatenate(list(workers.run("Registering", map(task, stretches), len(stretches))))


def _register_stretch(
    lead_in: Iterable[Frame],
    frames: Iterable[Frame],
    chunks: list[range],
    store: Store,
    template: Image | None,
) -> NDArray[np.float64]:
    grid = store.grid
    registration = registration_for(grid, enabled=template is not None, template=template)
    for frame in reversed([np.array(each) for each in lead_in]):
        registration.align(frame)
        registration.learn()
    shifts, frames = np.full((len(chunks), grid.chunk_length, 2), np.nan), iter(frames)
    for chunk, moved in zip(chunks, shifts, strict=True):
        images = np.full((len(chunk), *grid.shape), np.nan, np.float32)
        for index, frame in enumerate(itertools.islice(frames, len(chunk))):
            alignment, image = registration.align(frame), registration.image
            if alignment.ok and np.fmax.reduce(image, None) > np.fmin.reduce(image, None):
                images[index], moved[index] = image, alignment.shift
            if template is not None:
                registration.learn()
        store.write(chunk, images)
    return shifts.reshape(-1, 2)[: sum(map(len, chunks))]


def _where_it_began(template: Image | None, recording: Recording, grid: Grid) -> Image | None:
    """A young template creeps by a fraction of a pixel. The first frame sets the coordinates."""
    (first,) = recording.excerpt(range(1))
    alignment = registration_for(grid, template=template).align(first)
    if template is None or not alignment.ok or math.hypot(*alignment.shift) > CREEP:
        return template
    return ndimage.shift(template, alignment.shift, mode="nearest")


def _detail_lasts(glimpses: Images, diameter: float) -> bool:
    """Whether the mean's detail is there at rest too. A mean of activity alone would mislead registration."""
    fill(glimpses)
    images = np.array([np.quantile(glimpses, 0.1, axis=0), glimpses.mean(axis=0)], np.float64)
    rest, mean = images - ndimage.uniform_filter(images, 2 * round(diameter) + 1, axes=(1, 2))
    return bool(np.sum(rest * mean) > LASTING * np.sum(mean * mean))
