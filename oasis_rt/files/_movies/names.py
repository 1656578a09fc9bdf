"""In what order files come, and which channel and plane they hold, judged by their names."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise
from pathlib import Path

from oasis_rt.files._movies.part import Selection

_MARKS = {  # as in Ch2, ChanB, channel001, _c2, z003 and plane1
    "channel": re.compile(r"(?<![a-z])(?:(?:channel|chan|ch|c)[_-]?\d+|chan[a-d](?![a-z]))"),
    "plane": re.compile(r"(?<![a-z])(?:plane|z)[_-]?\d+"),
}
_NUMBER = re.compile(r"([0-9]+)")


def _stem(path: Path) -> str:
    return path.stem.lower().removesuffix(".ome")


def natural(text: str) -> list[int | str]:
    return [int(piece) if odd % 2 else piece for odd, piece in enumerate(_NUMBER.split(text))]


def in_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted so that frame2 comes before frame10, and run before run_1."""
    return sorted(paths, key=lambda path: (natural(str(path.parent)), natural(_stem(path)), path))


def as_meant(paths: Sequence[Path]) -> list[Path]:
    """A list's own order, unless that is only the alphabet's, as a shell or `sorted` gives it."""
    names = [str(path) for path in paths]
    alphabets = (str, str.lower, str.upper, lambda name: re.sub(r"[\W_]", "", name.lower()))
    return in_order(paths) if any(names == sorted(names, key=key) for key in alphabets) else list(paths)


def series(path: Path) -> str:
    """What the names of one recording's files share."""
    return _NUMBER.sub("", re.sub(r"chan[a-d](?![a-z])", "chan", _stem(path))).strip("_-. ()")


def split(paths: list[Path], selection: Selection, source: Path) -> tuple[list[Path], Selection]:
    """The files of the chosen channel and plane, and the selection with whatever their names have settled."""
    for option, mark in _MARKS.items():
        marks = [next(reversed(mark.findall(_stem(each))), "") for each in paths]
        if len(choices := sorted(set(marks), key=natural)) > 1 and all(choices):
            hint = ", ".join(f"{position} is {name}" for position, name in enumerate(choices[:8]))
            chosen = choices[selection.pick(option, len(choices), source, hint=f" ({hint})")]
            paths = [each for each, found in zip(paths, marks, strict=True) if found == chosen]
            selection = dataclasses.replace(selection, settled=selection.settled | {option})
    return paths, selection


def require_one_series(folder: Path, paths: list[Path]) -> None:
    """A mean image or another recording in the folder must not pass for frames."""
    examples = {series(path): path.name for path in reversed(paths)}
    if len(examples) > 1:
        one, other, *_ = sorted(examples.values())
        raise ValueError(
            f"{folder} holds files that are named unalike, such as {one} and {other}: "
            f"say which to read with a pattern, such as '{folder / ('*' + paths[0].suffix)}' for all"
        )


def require_one_axis(source: Path, paths: list[Path]) -> None:
    """Single images whose names count along two axes, or take turns, are not one after another in time."""
    lengths = [len(set(counter)) for counter in _counters(paths)]
    turns = [name for name, _ in groupby(map(series, paths))]
    if len(turns) > len(set(turns)) or (len(lengths) > 1 and math.prod(lengths) == len(paths)):
        raise ValueError(
            f"the file names in {source} run along more than one axis, from {paths[0].name} to "
            f"{paths[-1].name}, and do not say which is time: pick one channel of one plane with a pattern"
        )


def _counters(paths: list[Path]) -> list[tuple[int, ...]]:
    """The numbers that change from name to name."""
    numbers = [[int(digits) for digits in _NUMBER.findall(_stem(path))] for path in paths]
    if len({len(each) for each in numbers}) > 1:
        return []
    return [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]


def check_numbering(source: Path, paths: list[Path]) -> None:
    counters = _counters(paths)
    if len(counters) > 1:
        warnings.warn(
            f"the file names in {source} differ in more than one number, and are read as one movie from "
            f"{paths[0].name} to {paths[-1].name}; if they are several, pick one with a pattern",
            stacklevel=2,
        )
    elif counters:
        steps = [later - earlier for earlier, later in pairwise(counters[0])]
        usual = max(min(steps), 1)
        if gaps := [path for path, step in zip(paths, steps, strict=False) if step > usual]:
            warnings.warn(
                f"the numbering in {source} skips after {gaps[0].name}: is a file missing?", stacklevel=2
            )


def mention_next_file(path: Path) -> None:
    """ScanImage splits a long acquisition into name_00001_00001.tif, name_00001_00002.tif and so on."""
    if match := re.fullmatch(r"(.*_\d{5}_)(\d{5})", path.stem):
        following = path.with_stem(f"{match[1]}{int(match[2]) + 1:05}")
        if following.exists():
            pattern = path.with_stem(match[1] + "*")
            warnings.warn(
                f"{path.name} goes on in {following.name}: to read all of it, open '{pattern}'",
                stacklevel=2,
            )
