"""The demo's picture: outlines and traces beside the truth."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from oasis_rt._checks import import_extra
from oasis_rt._simulation import Simulation
from oasis_rt.cells.cell import OUTLINE_LEVEL
from oasis_rt.files.output import new_file
from oasis_rt.files.record import Record
from oasis_rt.view._packing import grey_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "#3d9bff", "#ff8a2b", "#2fbf71", "#f45b9c", "#a682ff", "#17b8c4"
_OUTLINE, _TRIGGER, _TRUTH = "#ffe9a8", "#cc2936", "#18212d"


def save_picture(path: Path, record: Record, movie: Simulation, *, overwrite: bool) -> None:
    module = import_extra("matplotlib.figure", extra="plot", purpose="Drawing it")
    figure = module.Figure(figsize=(11, 4.1), layout="constrained")
    field, traces = figure.subplots(1, 2, width_ratios=(1, 1.4))
    true_id = movie.match(record.cells)
    first_found = [cell for cell in record.cells.ids if cell in true_id]
    colours = dict(zip(first_found, _COLOURS, strict=False))
    _draw_field(field, record, movie, colours, true_id)
    _draw_traces(traces, record, movie, colours, true_id)
    with new_file(path, overwrite=overwrite) as draft:
        figure.savefig(draft, dpi=100)


def _draw_field(
    axes: "Axes", record: Record, movie: Simulation, colours: dict[int, str], true_id: dict[int, int]
) -> None:
    image = np.zeros(movie.shape) if record.mean_image is None else record.mean_image
    axes.imshow(grey_levels(image), cmap="gray", vmax=330, interpolation="nearest")
    for cell in record.cells:
        colour, width = colours.get(cell.id, _OUTLINE), 2 if cell.id in colours else 0.8
        axes.contour(cell.image(), [OUTLINE_LEVEL * cell.weights.max()], colors=colour, linewidths=width)
        row, column = cell.centre
        axes.text(column, row, str(cell.id), color="white", size=7, weight="bold", ha="center", va="center")
    missed = np.delete(movie.centres, list(true_id.values()), axis=0)
    axes.scatter(missed[:, 1], missed[:, 0], marker="x", color=_TRIGGER)
    title = (
        f"Found {len(true_id)} of {len(movie.cells)} true cells, and {len(record.cells) - len(true_id)} false"
    )
    title += " (x: missed)" if len(missed) else ""
    axes.set_title(title, loc="left", size=11)
    axes.set_axis_off()


def _draw_traces(
    axes: "Axes", record: Record, movie: Simulation, colours: dict[int, str], true_id: dict[int, int]
) -> None:
    rate, traces = record.frame_rate, record.traces(colours)
    for row, (cell, colour) in enumerate(colours.items()):
        trace, time = traces.fluorescence[row], traces.frames / rate
        axes.plot(time, 0.65 * trace / np.fmax.reduce(trace, initial=1) - row, color=colour, linewidth=0.8)
        true = np.flatnonzero(movie.spikes[true_id[cell], : record.n_frames]) / rate
        fired = time[traces.fired[row]]
        axes.plot(true, np.full(len(true), -0.15 - row), ".", color=_TRUTH, markersize=4)
        axes.vlines(fired, 0.55 - row, 0.72 - row, color=_TRUTH, linewidth=1)
    sent = [trigger.time for trigger in record.triggers if trigger.sent]
    axes.vlines(sent, 0.95, 1.3, color=_TRIGGER, linewidth=0.8)
    axes.set_yticks([1.12, *(0.2 - np.arange(len(colours)))], ["TTL", *(f"cell {cell}" for cell in colours)])
    axes.set(xlabel="seconds", xlim=(0, max(record.n_frames, 1) / rate))
    axes.set_title(
        "Traces from when each cell was found (ticks: detected spikes; dots: true)", loc="left", size=11
    )
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "top", "right"]].set_visible(False)
