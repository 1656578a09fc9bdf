"""The messages from which the monitor's page is drawn. monitor.js reads them."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from oasis_rt.events import FrameReport, Mark, Notice, RunStart
from oasis_rt.loop.reporting.summary import Summary
from oasis_rt.protocols import Controls, Source, lag_of
from oasis_rt.result import FrameResult
from oasis_rt.view import _packing
from oasis_rt.view._packing import Json, clock, number, pack

_LONGEST_SIDE = 768  # pixels of the mean image
_CELLS_PER_STEP = 50


def run_message(run: RunStart) -> Json:
    planes = []
    for plane, pipeline in run.pipelines.items():
        rules = _packing.rules_of(run.settings, plane)
        planes.append(
            {
                "plane": int(plane),
                "frameRate": float(pipeline.frame_rate),
                "warmUpFrames": int(getattr(pipeline, "warm_up_frames", 0)),
                "lag": lag_of(pipeline),
                "rules": [{"name": rule["name"], "channel": rule["channel"]} for rule in rules],
                "targets": _packing.targets(rules),
            }
        )
    return {"kind": "run", "started": run.started, "dryRun": run.settings.get("dry_run"), "planes": planes}


def status_message(summary: Summary, notices: Sequence[Notice], *, armed: bool, closed: bool) -> Json:
    return {
        "kind": "status",
        "armed": armed,
        "closed": closed,
        "frames": summary.frames,
        "unanalysed": summary.frames - summary.handling.get("ok", 0) - summary.handling.get("late", 0),
        "refused": sum(summary.refused.values()),
        "latency": {name: number(getattr(summary.latency, name)) for name in ("median", "p99", "worst")},
        "rules": [dataclasses.asdict(rule) for rule in summary.rules],
        "messages": [
            *(_notice(each) for each in notices if each.kind == "fault"),
            *({"kind": "warning", "text": text} for text in summary.concerns),
            *(_notice(each) for each in notices if each.kind != "fault"),
        ],
    }


def loop_state(loop: Controls) -> Json:
    off = [rule for rule, on in loop.switches.items() if not on]
    return {"armed": loop.armed, "maybeHigh": bool(loop.maybe_high), "rulesOff": off}


def _notice(notice: Notice) -> Json:
    return {"kind": notice.kind, "text": f"{clock(notice.received)} · {notice.message}"}


def frame_messages(reports: Iterable[FrameReport]) -> Iterator[Json]:
    """One message for each run of frames that share their plane and their cells."""
    by_plane = sorted(reports, key=lambda report: report.plane)
    for _, run in itertools.groupby(
        by_plane, lambda report: (report.plane, report.result.cell_ids.tobytes())
    ):
        yield _frames(list(run))


def mark_messages(marks: Sequence[Mark]) -> Iterator[Json]:
    for plane in {mark.plane for mark in marks}:
        own = [{"name": mark.name, "time": mark.time} for mark in marks if mark.plane == plane]
        yield {"kind": "marks", "plane": int(plane), "marks": own}


def _frames(reports: Sequence[FrameReport]) -> Json:
    results = [report.result for report in reports]
    resting = results[-1].resting
    return {
        "kind": "frames",
        "plane": int(reports[0].plane),
        "ids": results[0].cell_ids.tolist(),
        "frames": [int(report.index) for report in reports],
        "fluorescence": pack([result.fluorescence for result in results], "float32", deflate=False),
        "dffPerUnit": pack([] if resting is None else resting.dff_per_unit, "float32", deflate=False),
        "fired": np.flatnonzero([result.fired for result in results]).tolist(),
        "deconvolved": _deconvolved([each for report in reports for each in (*report.gap, report.result)]),
        "shift": [number(math.hypot(*result.shift)) if result.status == "ok" else None for result in results],
        "focus": [number(abs(result.focus)) for result in results],
        "latency": [report.latency if report.result.status != "skipped" else None for report in reports],
        "triggers": [
            {"time": report.time, "rule": trigger.rule, "outcome": trigger.outcome}
            for report in reports
            for trigger in report.triggers
        ],
    }


def _deconvolved(results: Sequence[FrameResult]) -> Json:
    """OASIS's spikes above zero, each with its cell and the frame that it describes."""
    sizes = np.concatenate([result.deconvolved for result in results])
    cells = np.concatenate([result.cell_ids for result in results])
    frames = np.repeat([r.index - r.lag for r in results], [len(r.cell_ids) for r in results])
    found = np.flatnonzero(sizes > 0)
    return {
        "frames": pack(frames[found], "int32", deflate=False),
        "cells": pack(cells[found], "int32", deflate=False),
        "sizes": pack(sizes[found], "float32", deflate=False),
    }


def field_steps(plane: int, pipeline: Source) -> Iterator[Json | None]:
    """The mean image and the footprints, in short steps of work, most of which yield no message."""
    cells = pipeline.cells
    image = getattr(pipeline, "mean_image", None) if cells.template is None else cells.template
    if image is None and cells:
        image = np.zeros(cells[0].frame_shape, np.float32)
    yield None
    if image is not None:
        packed = _packing.pack_image(
            image, getattr(pipeline, "settings", {}), longest=_LONGEST_SIDE, deflate=False
        )
        yield None
        yield {"kind": "image", "plane": int(plane), "image": packed}
    levels: list[bytes] = []
    for start in range(0, len(cells), _CELLS_PER_STEP):
        levels += map(_packing.footprint_levels, cells[start : start + _CELLS_PER_STEP])
        yield None
    packed = _packing.pack_footprints(cells, levels, deflate=False)
    yield None
    yield {"kind": "footprints", "plane": int(plane), "footprints": packed}
