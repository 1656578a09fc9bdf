"""A record as one self-contained HTML page."""

import json
import math
import os
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from oasis_rt.events import Outcome
from oasis_rt.files.output import check_free, new_file
from oasis_rt.files.record import Evidence, Record, open_record
from oasis_rt.view import _findings, _packing
from oasis_rt.view._binning import Bins, pack_series, pack_traces
from oasis_rt.view._packing import Json, clock, number, pack
from oasis_rt.view._page import page
from oasis_rt.view._responses import pack_responses
from oasis_rt.view._trigger_check import trigger_check

__all__ = ["write_report"]

_OUTCOMES = get_args(Outcome)
_PASSED = "sent", "dry run"
_LONGEST_SIDE = 2048  # pixels of the mean image
_MOST_CROPS = 4  # frames shown for each cell of a survey
_MOST_CHANGES = 2000
_SERIES_ROWS = 200  # motion and the like are binned as if they were so many traces
_BINS_PER_DECADE = 20  # of the latency histogram


def write_report(
    record: Record | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write the report of a run or a survey, and return its path: by default the record's, with `.html`."""
    record = record if isinstance(record, Record) else open_record(record)
    target = record.path.with_suffix(".html") if path is None else Path(path)
    if target.exists() and target.samefile(record.path):
        raise ValueError(f"{target} is the record itself: give the report another name")
    check_free(target, overwrite=overwrite)
    text = page("report", _contents(record))
    with new_file(target, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8")
    return target


def _contents(record: Record) -> Json:
    if not record.planes:
        raise ValueError(f"{record.path} is empty: its run never started")
    planes = [record.plane(plane).at_last_dark_level() for plane in record.planes]
    started = datetime.fromtimestamp(record.started).astimezone()
    rows = sum(len(plane.cell_ids) for plane in planes)
    return {
        "name": f"{record.path.parent.name}/{record.path.name}",
        "subtitle": f"A {record.kind} of {started:%Y-%m-%d %H:%M %Z}, by oasis_rt {record.package_version}",
        "isSurvey": record.kind == "survey",
        "dryRun": bool(record.settings.get("dry_run")),
        "settings": json.dumps(record.settings, indent=2, ensure_ascii=False),
        "messages": [finding._asdict() for finding in _findings.findings(record, planes)],
        "outcomes": _OUTCOMES,
        "planes": [_plane(plane, rows) | {"responses": pack_responses(record, plane)} for plane in planes],
    }


def _plane(plane: Record, rows: int) -> Json:
    """`rows` counts the traces of all planes, which share the page's size."""
    frames, rate, shape = plane.frames, plane.frame_rate, plane.frame_shape
    end = int(frames["index"][-1]) + 1 if len(frames) else 0
    bins = Bins.covering(end, rate, rows=rows)
    rules = _packing.rules_of(plane.settings, plane.planes[0])
    return {
        "plane": plane.planes[0],
        "frames": len(frames),
        "frameRate": rate,
        "duration": end / rate,
        "size": f"in {shape[0]} x {shape[1]} pixels" if shape else "",
        "largestShift": number(
            np.fmax.reduce(np.hypot(frames["shift_y"], frames["shift_x"]), initial=np.nan)
        ),
        **_images(plane),
        "footprints": _packing.pack_footprints(
            plane.all_cells, map(_packing.footprint_levels, plane.all_cells)
        ),
        **pack_traces(plane, bins),
        "series": _series(plane, Bins.covering(end, rate, rows=_SERIES_ROWS)),
        "rules": [_rule(plane, rule) for rule in rules],
        "marks": [{"name": mark.name, "time": mark.time} for mark in plane.marks()],
        "targets": _packing.targets(rules),
        "timing": _timing(plane),
        "changes": _changes(plane),
        "legend": _legend(plane, bins),
        **_cells(plane),
    }


def _images(plane: Record) -> Json:
    """The mean "isLandmark" if frames can be aligned to the page's copy of it."""
    mean, shape, settings = plane.mean_image, plane.frame_shape, _findings.pipeline_settings(plane)
    images = {name.capitalize(): plane.image(name) for name in ("maximum", "correlation")}
    images["Mean"] = np.zeros(shape, np.float32) if mean is None and shape else mean
    packed = {
        name: _packing.pack_image(image, settings, longest=_LONGEST_SIDE)
        for name, image in images.items()
        if image is not None
    }
    return {
        "image": packed.pop("Mean", None),
        "projections": packed,
        "isLandmark": mean is not None
        and max(mean.shape) <= _LONGEST_SIDE
        and not plane.all_cells.featureless,
    }


def _cells(plane: Record) -> Json:
    """Facts about each cell, and its marks: the frames of its spikes or, in a survey, those that gave it."""
    ids = plane.cell_ids
    evidence = [plane.evidence(cell) if plane.kind == "survey" else None for cell in ids]
    marks = _spike_frames(plane)
    marks = [
        frames if given is None else np.unique(given.frames)
        for frames, given in zip(marks, evidence, strict=True)
    ]
    caused = Counter(
        cell for trigger in plane.triggers if trigger.outcome in _PASSED for cell in trigger.cells
    )
    quality = {cell.id: cell.quality for cell in plane.all_cells}
    found, ended = _lifetimes(plane)
    facts = [
        {
            "id": cell,
            "quality": number(quality.get(cell, math.nan)),
            "triggers": caused[cell],
            "found": found.get(cell, 0),
            "ended": ended.get(cell),
            "gone": cell in ended,
            "markCount": len(frames),
            "evidence": given and _evidence(given),
        }
        for cell, frames, given in zip(ids, marks, evidence, strict=True)
    ]
    crops = [_packing.grey_levels(given.crops[:_MOST_CROPS]).ravel() for given in evidence if given]
    return {
        "cells": facts,
        "markIntervals": pack(np.concatenate([[], *(np.diff(each, prepend=0) for each in marks)]), "int32"),
        "crops": pack(np.concatenate([np.empty(0, np.uint8), *crops]), "uint8"),
    }


def _spike_frames(plane: Record) -> list[NDArray[Any]]:
    spikes = plane.spikes()
    order = np.argsort(spikes["cell"], kind="stable")
    cells, frames = spikes["cell"][order], spikes["frame"][order]
    return [frames[slice(*np.searchsorted(cells, [cell, cell + 1]))] for cell in plane.cell_ids]


def _lifetimes(plane: Record) -> tuple[dict[int, float], dict[int, float]]:
    """By id, the time at which each cell was found, and at which it went if it did."""
    found: dict[int, float] = {}
    ended: dict[int, float] = {}
    for change in plane.changes:
        time = change.frame / plane.frame_rate
        ended |= dict.fromkeys(change.before, time)
        for cell in change.after:
            found.setdefault(cell, time)
            ended.pop(cell, None)
    return found, ended


def _evidence(evidence: Evidence) -> Json:
    (top, left), (_, height, width) = evidence.origin, evidence.crops.shape
    shown = evidence.crop_frames[:_MOST_CROPS].tolist()
    return {"top": top, "left": left, "height": height, "width": width, "cropFrames": shown}


def _series(plane: Record, bins: Bins) -> list[Json]:
    frames = plane.frames
    usable = frames["status"] == "ok"
    motion = [
        ("Shift down", "px", np.where(usable, frames["shift_y"], np.nan)),
        ("Shift right", "px", np.where(usable, frames["shift_x"], np.nan)),
        ("Focus", "", frames["focus"]),
    ]
    others = [
        *((name, "", values) for name, values in plane.decoded.items()),
        ("Latency", "ms", np.where(frames["status"] != "skipped", 1000 * frames["latency"], np.nan)),
    ]
    return [
        pack_series(name, unit, frames["index"], values, bins, reach=reach)
        for columns, reach in ((motion, 1), (others, 0))  # jitter must look small
        for name, unit, values in columns
        if np.isfinite(values).any()
    ]


def _rule(plane: Record, rule: Json) -> Json:
    triggers = [trigger for trigger in plane.triggers if trigger.rule == rule["name"]]
    outcomes: Counter[str] = Counter(trigger.outcome for trigger in triggers)
    warm_up = _findings.pipeline_settings(plane).get("warm_up_frames", 0)
    minutes = (
        max(plane.n_frames + int(plane.frames["dropped_before"].sum()) - warm_up, 0) / plane.frame_rate / 60
    )
    return {
        "name": rule["name"],
        "channel": rule["channel"],
        "outcomes": outcomes,
        "per_minute": sum(outcomes[each] for each in _PASSED) / minutes if minutes else 0,
        "frames": pack([trigger.frame for trigger in triggers], "int32"),
        "outcomeCodes": pack([_outcome_code(trigger.outcome) for trigger in triggers], "uint8"),
        **trigger_check(plane, rule["name"]),
    }


def _outcome_code(outcome: str) -> int:
    """A later release may record reasons for withholding a trigger that this one does not know."""
    return _OUTCOMES.index(outcome) if outcome in _OUTCOMES else len(_OUTCOMES)


def _timing(plane: Record) -> Json | None:
    frames, period = _findings.analysed(plane.frames), _findings.frame_period(plane)
    if not len(frames):
        return None
    latency, duration = (np.maximum(frames[name], 1e-6) for name in ("latency", "duration"))
    first = math.floor(math.log10(min(latency.min(), period / 2)))
    last = math.ceil(math.log10(max(duration.max(), latency.max(), period * 2)))
    edges = np.logspace(first, last, (last - first) * _BINS_PER_DECADE + 1)
    median, p99, worst = np.percentile(latency, [50, 99, 100]).tolist()
    return {
        "edges": edges.tolist(),
        "latency": np.histogram(latency, edges)[0].tolist(),
        "duration": np.histogram(duration, edges)[0].tolist(),
        "period": period,
        "median": median,
        "p99": p99,
        "worst": worst,
    }


def _changes(plane: Record) -> list[str]:
    changes = [change for change in plane.changes if change.kind != "added"]
    lines = [
        f"{clock(change.frame / plane.frame_rate)}  frame {change.frame}: {list(change.before)} {change.kind}"
        + (f" into {list(change.after)}" if change.after else "")
        for change in changes[:_MOST_CHANGES]
    ]
    return lines + [f"and {len(changes) - len(lines)} more"] * (len(changes) > len(lines))


def _legend(plane: Record, bins: Bins) -> str:
    unit = "noise units (\N{GREEK SMALL LETTER SIGMA})"
    if plane.dff_missing is None:
        unit = f"dF/F, from a dark level of {plane.dark_level:.4g}"
    words = (
        "Ticks above a trace are the frames in which the survey found the cell."
        if plane.kind == "survey"
        else f"Traces are in {unit}, with a tick above each "
        "spike and a gap where a frame was not analysed. "
        "Red ticks are triggers, and grey ones were withheld."
    )
    if plane.lag is not None:
        words += " The green bars below a trace are OASIS's spikes, each at the frame that it describes."
    if bins.width > 1:
        words += (
            f" Traces show the least and greatest value in each {bins.width} frames, while ticks are exact;"
            " oasis-rt export gives every sample."
        )
    return words
