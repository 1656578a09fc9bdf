"""Peak memory of reading each format, for a short movie and one ten times as long."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import tifffile
from scipy.io import savemat

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support import vendors

SIDE, SHORT, LONG = 256, 300, 3000
# In a new process. Linux alone tells a peak that does not include the parent's.
READ = r"""
import re, sys, oasis_rt
movie = oasis_rt.open_movie(sys.argv[1])
count = sum(1 for _ in movie)
print(count, re.search(r"VmHWM:\s*(\d+)", open("/proc/self/status").read())[1])
"""


def write_hdf5(folder: Path, frames: np.ndarray) -> None:
    with h5py.File(folder / "m.h5", "w") as file:
        file["data"] = frames


OF_FRAMES = {
    "TIFF": lambda folder, frames: tifffile.imwrite(folder / "m.tif", frames),
    "NPY": lambda folder, frames: np.save(folder / "m.npy", frames),
    "HDF5": write_hdf5,
    "MAT, compressed": lambda folder, frames: savemat(folder / "m.mat", {"Y": frames.T}, do_compression=True),
    "Inscopix": lambda folder, frames: vendors.write_isxd(
        folder / "m.isxd", frames.tobytes(), (SIDE, SIDE), len(frames)
    ),
    "Miniscope": lambda folder, frames: vendors.write_miniscope(
        folder, frames.astype(np.uint8), 50 * np.arange(len(frames)), per_file=1000
    ),
}
OF_VOLUMES = {
    "OME set": lambda folder, data: vendors.write_ome_set(folder, data, companion=True),
    "Prairie View": vendors.write_prairie,
    "ThorImage raw": vendors.write_thorimage_raw,
    "Scanbox": vendors.write_scanbox,
    "NDTiff": vendors.write_ndtiff,
    "Zarr": vendors.write_zarr,
    "ND2": vendors.write_nd2,
    "CZI": vendors.write_czi,
}


def measure(name: str, n_frames: int) -> float:
    """The peak in MB."""
    frames = np.broadcast_to(
        np.add.outer(*[np.arange(SIDE, dtype=np.uint16)] * 2), (n_frames, SIDE, SIDE)
    ).copy()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if name in OF_FRAMES:
            OF_FRAMES[name](folder, frames)
        else:
            folder = OF_VOLUMES[name](folder, frames[:, None, None])
        count, peak = subprocess.check_output([sys.executable, "-c", READ, folder]).split()
    assert int(count) == n_frames
    return int(peak) / 1e3


def main() -> None:
    added = (LONG - SHORT) * SIDE * SIDE * 2 / 1e6
    print(f"{SIDE} x {SIDE} pixels; the long movie has {added:.0f} MB more\n")
    print(f"| Format | Peak MB, {SHORT} frames | {LONG} frames |\n|---|---|---|")
    for name in sys.argv[1:] or OF_FRAMES | OF_VOLUMES:
        short, long = measure(name, SHORT), measure(name, LONG)
        print(f"| {name} | {short:.0f} | {long:.0f} |", flush=True)


if __name__ == "__main__":
    main()
