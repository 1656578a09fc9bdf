"""Tells the format of a file, and whether it is one of a set."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from oasis_rt.files._movies import (
    avi,
    czi,
    hdf5,
    inscopix,
    matlab,
    miniscope,
    nd2,
    ndtiff,
    npy,
    ome,
    prairie,
    scanbox,
    thorimage,
    tiff,
)
from oasis_rt.files._movies.part import NoFrames, Part, Selection
from oasis_rt.files._movies.sets import FileSet

Reader = Callable[[Path, Selection], Part]

KNOWN = "TIFF, NPY, HDF5, NWB, MAT, Zarr, AVI, ISXD, SBX, ND2, CZI or ThorImage raw"
_BY_SUFFIX: dict[str, Reader] = {inscopix.SUFFIX: inscopix.read, scanbox.SUFFIX: scanbox.read}  # no magic
_BY_MAGIC: dict[bytes | tuple[bytes, ...], Reader] = {
    tiff.MAGICS: tiff.read,
    npy.MAGIC: npy.read,
    hdf5.MAGIC: hdf5.read,
    matlab.MAGIC: matlab.read,
    nd2.MAGIC: nd2.read,
    czi.MAGIC: czi.read,
}
_TAKE_AXES = (npy.read, hdf5.read, matlab.read, tiff.read)
_ADVICE = {
    (".raw", ".bin", ".dat", ".mmap"): (
        f"Raw pixels need their shape: keep ThorImage's {thorimage.XML} beside the file, "
        "or give open_movie a numpy.memmap of it"
    ),
    (".mp4", ".mkv", ".mov", ".wmv"): "Convert it without loss, as in: ffmpeg -i IN -c:v ffv1 OUT.avi",
    (".isxc", ".isxb"): "Decompress it with Inscopix's software",
    (".csv", ".tsv", ".txt", ".npz"): "If it holds traces, it is for oasis-rt deconvolve",
}
_GENERAL_ADVICE = (
    "Export it as OME-TIFF, as Fiji's Bio-Formats can, or give open_movie a roiextractors object or an array"
)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(520)


def read_file(path: Path, selection: Selection) -> Part:
    reader = _reader(path)
    if reader not in _TAKE_AXES:
        selection.refuse_axes(path)
    return reader(path, selection)


def _reader(path: Path) -> Reader:
    head, suffix = _head(path), path.suffix.lower()
    if not head:
        raise NoFrames(f"{path} is empty: it holds no frames")
    if head[512:] == hdf5.MAGIC:  # MATLAB 7.3 puts 512 bytes of its own first
        return hdf5.read
    for magic, reader in _BY_MAGIC.items():
        if head.startswith(magic):
            return reader
    if avi.is_avi(head):
        return avi.read
    if suffix == ".raw" and path.with_name(thorimage.XML).is_file():
        return thorimage.read_raw
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    advice = next((text for suffixes, text in _ADVICE.items() if suffix in suffixes), _GENERAL_ADVICE)
    raise ValueError(f"{path} is not a {KNOWN} file. {advice}.")


def find_set(path: Path) -> FileSet | None:
    """The recording that this file is part of, or describes, unless it stands alone."""
    if found := prairie.find(path) or thorimage.find(path) or miniscope.find(path):
        return found
    if path.suffix.lower() == ome.SUFFIX or path.name.lower().endswith(".ome.xml"):
        return ome.find(path)
    if _head(path).startswith(tiff.MAGICS):
        with suppress(ValueError):  # reading it alone will name the damage
            return ndtiff.find(path) or ome.find(path)
    return None
