"""From the files, folders and patterns that a user names to the frames of one recording."""

import dataclasses
import glob
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

from oasis_rt.files._movies import formats, inscopix, miniscope, names, ndtiff, ome, thorimage, zarr
from oasis_rt.files._movies.part import NoFrames, Part, Selection, join
from oasis_rt.files._movies.sets import FileSet

_GENERAL = ((".tif", ".tiff", ".btf"), (".h5", ".hdf5", ".nwb"), (".npy",), (".avi",), (".mat",))  # by rank
_WHOLE_RECORDINGS = (".sbx", ".isxd", ".nd2", ".czi", ".raw")  # one to a file
_NOTES = (
    ".xml",
    ".json",
    ".txt",
    ".csv",
    ".dat",
    ".env",
    ".cfg",
    ".index",
    ".log",
    ".xaml",
    ".db",
    ome.SUFFIX,
)


def read(paths: list[Path], selection: Selection) -> Part:
    if len(paths) == 1:
        return _read_one(paths[0], selection)
    paths = [path for path in names.as_meant(paths) if not is_note(path)] or paths
    files = [path for path in paths if not path.is_dir()]
    if not files or any(map(_is_pattern, files)):
        return _read_each(paths, selection)
    _mention_left_out([path for path in paths if path.is_dir()], files[0].parent)
    return _read_files(files, selection, files[0].parent, is_list=True)


def _is_pattern(path: Path) -> bool:
    return bool(re.search(r"[*?]", str(path))) and not path.exists()


def _read_one(path: Path, selection: Selection) -> Part:
    if path.is_dir():
        return _read_folder(path, selection)
    if _is_pattern(path):
        matches = _visible(map(Path, glob.glob(str(path).replace("[", "[[]"))))  # noqa: PTH207
        if not matches:
            raise FileNotFoundError(f"nothing matches {path}")
        return read(matches, selection)
    if path.name in (thorimage.XML, ndtiff.INDEX, miniscope.SETTINGS) and path.is_file():
        return _read_folder(path.parent, selection)
    if path.suffix == ".mat" and path.with_suffix(".sbx").is_file():
        path = path.with_suffix(".sbx")
    names.mention_next_file(path)
    return _read_files([path], selection, path)


def _read_each(paths: list[Path], selection: Selection) -> Part:
    """Folders or patterns, one after another."""
    chosen, selection = names.split(paths, selection, paths[0].parent)
    return join([_read_one(path, selection) for path in chosen], chosen[0])


def _read_folder(folder: Path, selection: Selection) -> Part:
    if zarr.is_zarr(folder):
        return zarr.read(folder, selection)
    if files := _movie_files(folder):
        return _read_files(files, selection, folder)
    if described := next(filter(None, map(formats.find_set, folder.glob("*.xml"))), None):
        return described.read(selection, None)
    below = miniscope.devices_below(folder) or [each.parent for each in folder.glob(f"Full*/{ndtiff.INDEX}")]
    if below:
        name = selection.pick_dataset([each.relative_to(folder).as_posix() for each in below], folder)
        return _read_folder(folder / name, dataclasses.replace(selection, dataset=None))
    inner = [each.name for each in _visible(folder.iterdir()) if each.is_dir()]
    advice = f": name one of its folders, such as {inner[0]}" if inner else ""
    raise FileNotFoundError(f"there is no {formats.KNOWN} file in {folder}{advice}")


def _visible(paths: Iterable[Path]) -> list[Path]:
    return names.in_order(path for path in paths if not path.name.startswith("."))


def is_note(path: Path) -> bool:
    """What microscopes write beside a movie."""
    suffix = path.suffix.lower()
    return bool(
        suffix in _NOTES
        or thorimage.PREVIEW_NAME.fullmatch(path.name)
        or miniscope.BEHAVIOUR_NAME.fullmatch(path.name)
        or path.name in ("ROIMask.raw", "References")
        or (suffix == ".mat" and path.with_suffix(".sbx").is_file())
        or (suffix == inscopix.SUFFIX and path.is_file() and inscopix.is_other_data(path))
    )


def _movie_files(folder: Path) -> list[Path]:
    """The files of one format. Beside a microscope's own, the others may be pictures or a conversion."""
    files = [path for path in _visible(folder.iterdir()) if path.is_file() and not is_note(path)]
    kinds = ([file for file in files if file.suffix.lower() in suffixes] for suffixes in _GENERAL)
    general: list[Path] = next(filter(None, kinds), [])
    recordings = [
        file
        for file in files
        if file.suffix.lower() in _WHOLE_RECORDINGS
        and (file.suffix != ".raw" or (folder / thorimage.XML).exists())
    ]
    own = recordings or list(filter(miniscope.is_video, files))
    if not own:
        return general
    if general and general[0].suffix.lower() not in (".avi", ".mat"):
        smaller, larger = sorted((general, own), key=lambda kind: sum(file.stat().st_size for file in kind))
        warnings.warn(f"{folder} also holds {smaller[0].name}, which is left out", stacklevel=2)
        if larger is general:
            return general
    if len(recordings) > 1:
        raise ValueError(
            f"{folder} holds {len(own)} recordings, such as {own[0].name} and {own[1].name}: "
            "name one, or join them with a pattern"
        )
    return own


def _mention_left_out(paths: list[Path], source: Path) -> None:
    if paths:
        warnings.warn(
            f"{len(paths)} of those in {source} are not part of its recording, and are left out, "
            f"first {paths[0].name}",
            stacklevel=2,
        )


def _gather(files: list[Path]) -> dict[Path, FileSet | None]:
    """The first file of each set, and each file that stands alone."""
    gathered: dict[Path, FileSet | None] = {}
    in_sets: set[Path] = set()
    plain: set[tuple[Path, str]] = set()  # one look tells for a whole series
    for file in files:
        if file not in in_sets:
            series = file.parent, names.series(file)
            gathered[file] = found = None if series in plain else formats.find_set(file)
            if found is not None:
                in_sets.update(found.files)
            elif file.stat().st_size:
                plain.add(series)
    return {file: found for file, found in gathered.items() if found or file not in in_sets}


def _read_files(files: list[Path], selection: Selection, source: Path, *, is_list: bool = False) -> Part:
    gathered = _gather(files)
    if sets := {file: found for file, found in gathered.items() if found}:
        selection.refuse_axes(source)
        _mention_left_out([file for file in gathered if file not in sets], source)
    paths, selection = names.split(list(sets) or files, selection, source)
    if not is_list:
        names.require_one_series(source, paths)
    if sets:
        parts: list[Part | None] = [
            sets[path].read(selection, set(files) if is_list else None) for path in paths
        ]
    elif len(paths) == 1:
        return formats.read_file(paths[0], selection)
    else:
        parts = [_read_one_of_many(path, selection) for path in paths]
    if paths == names.in_order(paths):  # another order is the caller's own
        if all(part is None or part.n_frames == 1 for part in parts):
            names.require_one_axis(source, paths)
        names.check_numbering(source, paths)
    return join(parts, paths[0])


def _read_one_of_many(path: Path, selection: Selection) -> Part | None:
    """An acquisition that crashed may have begun a file and written nothing to it."""
    try:
        return formats.read_file(path, selection)
    except NoFrames as error:
        warnings.warn(f"{error}, and is left out", stacklevel=2)
        return None
