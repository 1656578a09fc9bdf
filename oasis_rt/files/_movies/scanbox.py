"""Scanbox: raw, inverted 16-bit images in an SBX file, described by the MAT file of the same name."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.part import Part, Selection, check_size, damage_reported
from oasis_rt.files._movies.raw import RawPart, whole_images
from oasis_rt.files._movies.scales import plausible_rate, plausible_size

SUFFIX = ".sbx"


@dataclass(frozen=True, kw_only=True)
class _InvertedPart(RawPart):
    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        return map(np.invert, super().frames(indices))


def read(path: Path, selection: Selection) -> Part:
    from scipy.io import loadmat

    selection.refuse_dataset(path)
    if not (description := path.with_suffix(".mat")).is_file():
        raise FileNotFoundError(f"{path} needs {description.name} beside it, which tells the size of a frame")
    with damage_reported(description, "Scanbox's description of a movie"):
        info = loadmat(description, simplify_cells=True, variable_names=["info"])["info"]
        if info.get("mesoscope", {}).get("enabled") and np.size(info["mesoscope"].get("roi_table", ())):
            raise ValueError(f"{path} alternates between a mesoscope's regions: export one of them as TIFF")
        height, width = check_size(path, info["sz"])
        channels = int(info["chan"]["nchan"]) if "chan" in info else {1: 2, 2: 1, 3: 1}[info["channels"]]
        planes = _planes(info)
        channel, plane = selection.pick("channel", channels, path), selection.pick("plane", planes, path)
        images = whole_images(path, 2 * height * width * channels, first=plane, step=planes)
        lines_a_sweep = 1 if info.get("scanmode", 1) else 2
        return _InvertedPart(
            path=path,
            n_frames=len(images),
            frame_shape=(height, width),
            dtype=np.dtype("<u2"),
            frame_rate=plausible_rate(float(info.get("resfreq", 0)) * lines_a_sweep / height / planes),
            pixel_size=_pixel_size(info),
            images=images,
            samples=channels,
            sample=channel,
        )


def _planes(info: dict[str, Any]) -> int:
    """The length of the tunable lens's waveform, if it was in use."""
    if not info.get("volscan", True):
        return 1
    parameters = np.ravel(info.get("otparam", ()))  # from, to and the period
    return int(np.size(info.get("otwave", ()))) or (int(parameters[2]) if parameters.size > 2 else 1)


def _pixel_size(info: dict[str, Any]) -> tuple[float, float] | None:
    if "dycal" in info:
        return plausible_size(info["dycal"], info.get("dxcal"))
    try:
        calibration = info["calibration"][int(info["config"]["magnification"]) - 1]
        return plausible_size(calibration["y"], calibration["x"])
    except (LookupError, TypeError):
        return None
