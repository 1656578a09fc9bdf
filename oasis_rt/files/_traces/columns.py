"""The columns of a table, and which of them are traces."""

import fnmatch
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

STATUSES = {"accepted", "undecided", "rejected"}  # Inscopix's second header row
_BRIGHTNESS = ("mean", "intden", "rawintden", "median")  # ImageJ's measurements that are traces, by rank
_MEASUREMENT = re.compile(
    rf"({'|'.join(_BRIGHTNESS)}|%?Area|StdDev|Mode|MinThr|MaxThr|MinFeret|Minor|Min|Max|[XY]M?|B[XY]|Perim\.|Width"
    r"|Height|Major|Angle|Circ\.|Feret(?:X|Y|Angle)?|Skew|Kurt|AR|Round|Solidity|Length)(\d*|\(.*\))",
    re.IGNORECASE,
)
_OTHER_SIGNAL = re.compile(
    r"(?<![a-z])(speed|velocity|running|locomotion|wheel|position|pos|pupil|licks?|licking|reward|stim|stimulus"
    r"|trigger|ttl|sync|trial|condition|temperature|background|bg|neuropil|fneu)(?![a-z])|^[xyz]$|shift"
)
_CELL = re.compile(r"cell|roi|neuron")


@dataclass(frozen=True, eq=False)
class Column:
    position: int  # in the file, from 1
    name: str  # empty if it has none
    values: NDArray[Any]  # numbers, or else text
    notes: tuple[str, ...] = ()  # the other header cells above it

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def plain_name(self) -> str:
        return plain(self.name)

    def __str__(self) -> str:
        return self.name or f"column {self.position}"


def plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def listed(names: Sequence[object]) -> str:
    shown = names if len(names) <= 12 else [*names[:8], "...", *names[-2:]]
    return ", ".join(map(str, shown))


def matching(columns: Sequence[Column], wanted: Sequence[str]) -> list[Column]:
    """The columns with these names, patterns or positions, in the file's order."""
    found: set[Column] = set()
    for text in wanted:
        for item in [text] if any(column.name == text for column in columns) else text.split(","):
            item = item.strip()
            matches = [column for column in columns if column.name == item]
            if not matches and (span := re.fullmatch(r"(\d+)(?:-(\d*))?", item)):
                last = int(span[1]) if span[2] is None else int(span[2] or 2**31)
                matches = [column for column in columns if int(span[1]) <= column.position <= last]
            pattern = item.lower().replace("[", "[[]")
            matches = matches or [each for each in columns if fnmatch.fnmatchcase(each.name.lower(), pattern)]
            if not matches:
                raise ValueError(f"it has no column {item!r}: there are {listed(columns)}")
            found.update(matches)
    return [column for column in columns if column in found]


def traces_among(
    columns: Sequence[Column], *, all_rois: bool
) -> tuple[list[Column], dict[str, list[Column]]]:
    """The traces, and the other columns by the reason for which they are left out."""
    kept, left_out = list(columns), {}
    if not all_rois and (rejected := [each for each in kept if "rejected" in map(str.lower, each.notes)]):
        if len(rejected) == len(kept):
            raise ValueError("every cell is rejected: use --all-rois to take them all")
        kept, left_out["rejected; see --all-rois"] = [each for each in kept if each not in rejected], rejected
    for reason, find in (
        ("ImageJ's other measurements", _other_measurements),
        ("named as another signal", lambda each: list(filter(_is_other_signal, each))),
        ("never falls, or takes two values", lambda each: list(filter(_is_count_or_switch, each))),
    ):
        if 0 < len(others := find(kept)) < len(kept):
            kept, left_out[reason] = [each for each in kept if each not in others], others
    _mention_families(kept)
    return kept, left_out


def _other_measurements(columns: Sequence[Column]) -> list[Column]:
    """Multi Measure writes each measurement of each ROI, as in Area1, Mean1 or Mean(name)."""
    kinds = {column: match[1].lower() for column in columns if (match := _MEASUREMENT.fullmatch(column.name))}
    if len(set(kinds.values())) < 2:
        return []
    best = next((kind for kind in _BRIGHTNESS if kind in kinds.values()), None)
    if best is None and "area" not in kinds.values():
        return []
    if best is None and len(kinds) == len(columns):
        raise ValueError(f"none of {listed(columns)} is a mean brightness: choose with --columns")
    for column, kind in kinds.items():
        if column.plain_name == kind == "area" and np.ptp(column.values) > 0:
            raise ValueError(
                "its Area changes from row to row, so the rows are not the frames of one ROI: "
                "use Multi Measure with one row per slice, or take the rows as they are with --columns"
            )
    return [column for column, kind in kinds.items() if kind != best]


def _is_other_signal(column: Column) -> bool:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", column.name).lower()
    found = _OTHER_SIGNAL.search(name)
    return bool(found) and (not _CELL.search(name) or "neuropil" in name)


def _is_count_or_switch(column: Column) -> bool:
    values = column.values[np.isfinite(column.values)]
    if values.size < 10 or values.min() == values.max():
        return False
    return bool(np.all(np.diff(values) >= 0) or np.all((values == values.min()) | (values == values.max())))


def _mention_families(columns: Sequence[Column]) -> None:
    """Names such as raw1, dff1, raw2, dff2 may be several measures of the same cells."""
    families = defaultdict(list)
    for column in columns:
        if numbers := re.findall(r"\d+", column.name):
            families[re.sub(r"\d+", "*", column.name)].append(numbers)
    first, *others = families or [""]
    if twins := [name for name in others if families[name] == families[first]]:
        warnings.warn(
            f"{listed([first, *twins])} may be different measures of the same cells, but all are taken for "
            f"traces: choose with --columns, as in --columns '{first}'",
            stacklevel=2,
        )
