"""Did the stimulus work? The responses of a plane, in the form that responses.js reads."""

import math

import numpy as np

from oasis_rt.files.record import Record
from oasis_rt.responses import Response, trials_of
from oasis_rt.view._packing import Json, number, pack

MOST_RESPONSES = 12
MOST_TIMES = 150


def pack_responses(record: Record, plane: Record) -> list[Json]:
    """Those with the most trials, rules first."""
    found = sorted(trials_of(record, plane), key=lambda each: (each.kind != "rule", -each.count))
    return [_packed(each.response()) for each in found[:MOST_RESPONSES] if each.count > 1 and plane.cell_ids]


def _packed(response: Response) -> Json:
    """`curves` is (cells, groups, 3, times), in levels from 1 at a cell's bottom to 255 at its top."""
    step = math.ceil(len(response.times) / MOST_TIMES)
    groups = [each for each in (response.sent, response.sham) if each is not None]
    curves = np.array([[each.mean, each.low, each.high] for each in groups]).transpose(2, 0, 1, 3)[
        ..., ::step
    ]
    bottom, top = (
        pick.reduce(curves, axis=(1, 2, 3), initial=0, keepdims=True) for pick in (np.fmin, np.fmax)
    )
    levels = np.fmax(1.5 + 254 * (curves - bottom) / np.where(top > bottom, top - bottom, 1), 0)
    return {
        "name": response.name,
        "kind": response.kind,
        "isDff": response.unit == "dF/F",
        "caveat": response.caveat,
        "trials": [len(each.frames) for each in groups],
        "times": response.times[::step].tolist(),
        "tested": response.tested,
        "responded": response.responded,
        "effects": [
            list(map(number, row)) for row in np.column_stack([response.effect, response.effect_interval])
        ],
        "bottom": bottom.ravel().tolist(),
        "top": top.ravel().tolist(),
        "curves": pack(levels, "uint8"),
    }
