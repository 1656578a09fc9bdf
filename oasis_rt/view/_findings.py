"""What in a record deserves the experimenter's attention, in plain words."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files.record import Record
from oasis_rt.loop.reporting.concerns import FrameWatch, about_cells, counted, of_plane
from oasis_rt.view import _trigger_check
from oasis_rt.view._packing import clock, rules_of

MOST_NOTICES = 30
MUCH_BLANKING = 0.1  # share of the frames
MANY_SLOW_FRAMES = 0.01  # share of the frames

_WITHHELD = {
    "late": "the frame was older than the deadline",
    "port fault": "the output had failed",
    "rate limit": "the line had reached its maximum rate",
    "duty limit": "the line had reached its maximum duty cycle",
    "width limit": "the pulse was wider than the line's maximum",
    "disarmed": "the loop was disarmed",
}
_MISSED = {
    "failed": "could not be analysed",
    "dropped": "went unanalysed so that the loop could catch up",
    "late": "came too late to fire anything",
}


class Finding(NamedTuple):
    kind: Literal["fault", "warning", "note", "good"]
    text: str


def findings(record: Record, planes: list[Record]) -> list[Finding]:
    """The gravest come first. `planes` is the record narrowed to each of its planes."""
    found = [*_about_the_record(record), *_notices(record)]
    for plane in planes:
        texts = (of_plane(plane.planes[0], len(planes), text) for text in _about_a_plane(plane))
        found += [Finding("warning", text) for text in texts]
        if plane.has_resting_light and plane.cell_ids and (reason := plane.dff_missing):
            found.append(
                Finding("note", of_plane(plane.planes[0], len(planes), f"There is no dF/F: {reason}."))
            )
    if all(finding.kind == "note" for finding in found):
        found.append(Finding("good", "No warnings."))
    return sorted(found, key=lambda finding: ("fault", "warning", "good", "note").index(finding.kind))


def analysed(frames: NDArray[Any]) -> NDArray[Any]:
    """The rows of `Record.frames` that went through the whole analysis, and were timed."""
    return frames[np.isin(frames["handling"], ("ok", "late")) & np.isfinite(frames["duration"])]


def frame_period(plane: Record) -> float:
    """The seconds that the loop has for one frame, as its planes take turns."""
    return 1 / plane.frame_rate / max(len(plane.settings.get("pipelines", ())), 1)


def pipeline_settings(plane: Record) -> dict[str, Any]:
    """Those of a survey are its own."""
    pipelines = plane.settings.get("pipelines", ())
    return next((each for each in pipelines if each["plane"] == plane.planes[0]), plane.settings)


def _about_the_record(record: Record) -> Iterator[Finding]:
    if not record.finished:
        yield Finding("warning", "This record is unfinished: its run is still going, or it ended abruptly.")
    if record.unrecorded:
        lost = counted(record.unrecorded, "frame")
        yield Finding("warning", f"The record lacks {lost}, because the disk was full or too slow.")
    if record.settings.get("dry_run") and record.settings.get("rules"):
        yield Finding("note", "This was a dry run: its triggers were counted, and none was sent.")


def _notices(record: Record) -> Iterator[Finding]:
    notices = [notice for notice in record.notices if notice.kind not in ("started", "stopped", "switched")]
    kept = sorted(notices, key=lambda notice: notice.kind != "fault")[:MOST_NOTICES]
    for notice in kept:
        text = f"{notice.message} (At frame {notice.frames:,}, {clock(notice.received)} min after the start.)"
        yield Finding(
            "fault" if notice.kind == "fault" else "warning" if notice.kind == "warning" else "note", text
        )
    if len(notices) > len(kept):
        yield Finding("note", f"The record holds {counted(len(notices) - len(kept), 'more notice')}.")


def _about_a_plane(plane: Record) -> Iterator[str]:
    if not plane.n_frames:
        yield "No frames were recorded."
        return
    yield from _about_imaging(plane)
    if plane.cell_ids:
        yield from _about_triggers(plane)
    yield from _about_frames(plane.frames)
    yield from _about_motion(plane.frames, pipeline_settings(plane).get("cell_diameter"))
    yield from _about_speed(analysed(plane.frames)["duration"], frame_period(plane))


def _about_imaging(plane: Record) -> Iterator[str]:
    frames, watch = plane.frames, FrameWatch(plane.frame_rate)
    if len(seen := frames["index"][frames["status"] != "skipped"]):
        if plane.changes:
            yield from about_cells(len(plane.cells), given=plane.changes[0].frame <= seen[0])
        else:  # a source other than a pipeline may have traces without footprints
            yield from about_cells(len(plane.cell_ids), given=True)
    for frame in frames[["index", "status", "focus"]].tolist():
        watch.add(*frame)
    yield from watch.concerns()


def _about_triggers(plane: Record) -> Iterator[str]:
    asked = {trigger.rule for trigger in plane.triggers}
    for rule in rules_of(plane.settings, plane.planes[0]):
        if rule["name"] not in asked:
            yield f"The rule {rule['name']!r} never asked for a trigger."
        else:
            yield from _trigger_check.about_motion(plane, rule["name"])
    for outcome, count in Counter(trigger.outcome for trigger in plane.triggers).items():
        if outcome in _WITHHELD:
            yield f"{counted(count, 'trigger')} did not leave, because {_WITHHELD[outcome]}."


def _about_frames(frames: NDArray[Any]) -> Iterator[str]:
    handling = Counter(frames["handling"].tolist())
    for kind, words in _MISSED.items():
        if handling[kind]:
            yield f"{counted(handling[kind], 'frame')} {words}."
    if lost := int(frames["dropped_before"].clip(0).sum()):
        yield f"{counted(lost, 'frame')} never arrived from the microscope."
    if handling["blanked"] > MUCH_BLANKING * len(frames):
        yield (
            f"{handling['blanked'] / len(frames):.0%} of the frames were blanked after a stimulus, so "
            "spikes were missed or seen late. Trigger less often, or turn blanking off if no light is used."
        )


def _about_motion(frames: NDArray[Any], cell_diameter: float | list[float] | None) -> Iterator[str]:
    shifts = np.column_stack([frames["shift_y"], frames["shift_x"]])
    if cell_diameter and (np.hypot(*(shifts / cell_diameter).T) > 1).any():
        largest = np.fmax.reduce(np.hypot(*shifts.T))
        yield (
            f"The tissue moved by up to {largest:.0f} pixels, more than a cell's diameter. "
            "Cells near the edge may have left the field."
        )


def _about_speed(durations: NDArray[np.float64], period: float) -> Iterator[str]:
    slow = int(np.sum(durations > period))
    if slow > max(MANY_SLOW_FRAMES * len(durations), 1):
        yield (
            f"{counted(slow, 'frame')} ({slow / len(durations):.0%}) took longer than the frame period of "
            f"{1000 * period:.3g} ms. On a microscope, each would delay the next frame's triggers."
        )
