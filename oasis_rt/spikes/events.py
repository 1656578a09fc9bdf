"""From a deconvolved trace to a list of events."""

import numpy as np
from numpy.typing import NDArray

from oasis_rt.spikes import kinetics


def find_events(
    spikes: NDArray[np.floating], g: NDArray[np.float64]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The frames of one trace's events, and the height of the transient that each of them causes.

    Noise spreads one spike over neighbouring frames, so a run of frames with spikes is one event, at
    its largest frame. The first frame is left out: it holds the calcium from before the recording.
    """
    frames = np.flatnonzero(spikes[1:] > 0) + 1
    if not frames.size:
        return frames, np.empty(0)
    sizes = spikes[frames].astype(np.float64)
    opens_run = np.diff(frames, prepend=-1) > 1
    starts = np.flatnonzero(opens_run)
    largest_first = np.lexsort((-sizes, np.cumsum(opens_run)))
    return frames[largest_first[starts]], np.add.reduceat(sizes, starts) * _peak_response(g)


def _peak_response(g: NDArray[np.float64]) -> float:
    decay, rise = map(float, kinetics.roots(g))
    calcium = influx = 1.0
    while (following := decay * calcium + (influx := influx * rise)) > calcium:
        calcium = following
    return calcium
