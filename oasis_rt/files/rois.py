"""Starting cells, from our own records and from other programs' files."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from oasis_rt._checks import whole
from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.files._movies import hdf5, npy, tiff
from oasis_rt.files._movies.part import check_size
from oasis_rt.files._record.database import is_record
from oasis_rt.files._rois import caiman, imagej, inscopix, labels, neurofinder, nwb, saved, suite2p
from oasis_rt.files._rois.regions import Regions
from oasis_rt.files.record import open_record

_ZIP_MAGIC = b"PK"


class UnframedCells(CellSet):
    """Cells from a file that does not state the size of its frames. Theirs is the least that holds them."""

    def in_frame(self, shape: tuple[int, int]) -> CellSet:
        """The same cells in frames of this shape, without any pixels that reach over its edge."""
        cells = []
        for cell in self:
            (top, left), (rows, columns) = cell.origin, np.nonzero(cell.weights)
            inside = (rows < shape[0] - top) & (columns < shape[1] - left)
            if not inside.any():
                raise ValueError(f"cell {cell.id} lies outside the frame of {shape[0]} x {shape[1]} pixels")
            rows, columns = rows[inside], columns[inside]
            cells.append(
                Cell.from_pixels(cell.id, rows + top, columns + left, cell.weights[rows, columns], shape)
            )
        return CellSet(cells)


def load_cells(
    path: str | os.PathLike[str], *, frame_shape: Sequence[int] | None = None, plane: int | None = None
) -> CellSet:
    """Read a record, ImageJ ROIs, a label image, or a suite2p, CaImAn, NWB, Inscopix or Neurofinder file.

    `frame_shape` is (rows, columns). A file that states its own is checked against it. One that does not
    gives `UnframedCells` without it. `plane` chooses among those of a record, a suite2p folder, an NWB
    file or a stack of label images. Cells keep the ids that the file gives them, and no code in it is run.
    """
    plane = None if plane is None else whole("plane", plane)
    source = _find_file(Path(path).expanduser(), plane)
    shape = None if frame_shape is None else check_size(source, frame_shape)
    if is_record(source):
        cells = open_record(source, plane=plane).cells
    else:
        try:
            cells = _as_cells(_read(source, plane, shape), source)
            if shape is not None and isinstance(cells, UnframedCells):
                cells = cells.in_frame(shape)
        except (OSError, ImportError):
            raise
        except Exception as error:  # every parser has its own ways to fail on a damaged file
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot load cells from {source}: {cause}") from error
    if not cells:
        warnings.warn(f"{source} holds no cells", stacklevel=2)
    elif shape not in (None, cells[0].frame_shape):
        raise ValueError(f"the cells in {source} are for frames of shape {cells[0].frame_shape}, not {shape}")
    return cells


def _find_file(path: Path, plane: int | None) -> Path:
    """A suite2p folder stands for its stat.npy."""
    planes = sorted(path.glob("plane*/stat.npy"))
    if plane is not None and planes:
        return path / f"plane{plane}" / "stat.npy"
    if len(planes) > 1:
        raise ValueError(f"{path} holds {len(planes)} planes: name one of its folders, or choose with plane=")
    return next(iter([*path.glob("stat.npy"), *planes]), path)


def _read(path: Path, plane: int | None, shape: tuple[int, int] | None) -> Regions:
    if path.is_dir():
        return imagej.read(path)
    if path.suffix.lower() == ".isxd":
        return inscopix.read(path)
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith((imagej.MAGIC, _ZIP_MAGIC)):
        return imagej.read(path)
    if head.startswith(tiff.MAGICS):
        return labels.read_tiff(path, plane)
    if head.startswith(labels.PNG_MAGIC):
        return labels.read_png(path)
    if head.startswith(hdf5.MAGIC):
        with hdf5.open_hdf5(path) as opened:
            return nwb.read(opened, plane, shape) if hdf5.nwb_type(opened) else caiman.read(opened)
    if head.startswith(npy.MAGIC):
        with path.open("rb") as file:
            *_, dtype = npy.read_header(file, path)
        return suite2p.read(path) if dtype.hasobject else labels.read_npy(path)
    if path.suffix.lower() == ".json" or b"[" in head or b"{" in head:
        return (saved if saved.is_saved(path) else neurofinder).read(path)
    raise ValueError(
        "it is not a record, ImageJ ROIs, a label image, "
        "or a suite2p, CaImAn, NWB, Inscopix or Neurofinder file"
    )


def _as_cells(found: Regions, path: Path) -> CellSet:
    lit = [each for each in found.regions if np.size(each.rows) and np.any(np.greater(each.weights, 0))]
    if empty := len(found.regions) - len(lit):
        warnings.warn(f"{path}: leaving out {empty} regions that have no pixels", stacklevel=3)
    furthest = np.max([(0, 0), *((np.max(each.rows), np.max(each.columns)) for each in lit)], axis=0)
    shape = check_size(path, found.frame_shape or furthest + 1)
    cells = [Cell.from_pixels(*each, shape) for each in lit]
    return CellSet(cells, template=found.template) if found.frame_shape else UnframedCells(cells)
