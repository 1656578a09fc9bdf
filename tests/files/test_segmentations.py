"""Starting cells from NWB files and Inscopix cell sets that are written here."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import oasis_rt as rt
from support import needs, vendors

MASKS = np.zeros((3, 12, 20), np.float32)
MASKS[0, 1:4, 2:7] = MASKS[1, 5:9, 15:18] = MASKS[2, 9:11, 1:4] = 1


def write_nwb(path, tables, *, movie=None, description="cells"):
    pynwb = needs.module("pynwb")
    nwb, plane = vendors.new_nwb()
    if movie is not None:
        nwb.add_acquisition(pynwb.ophys.TwoPhotonSeries(name="m", imaging_plane=plane, unit="n.a.", **movie))
    segmentation = nwb.create_processing_module("ophys", "cells").add(pynwb.ophys.ImageSegmentation())
    for name, rois in tables.items():
        table = segmentation.create_plane_segmentation(description, plane, name)
        for number, roi in enumerate(rois):
            table.add_roi(id=10 + number, **roi)
        table.add_column("iscell", "verdict", data=[[number != 1, 0.5] for number in range(len(rois))])
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def assert_are_the_accepted(cells):
    assert cells.ids == [10, 12]
    assert_array_equal([cell.image() > 0 for cell in cells], MASKS[[0, 2]] > 0)


def images(masks):
    return [{"image_mask": mask} for mask in masks]


def pixels(masks):
    return [{"pixel_mask": [(x, y, 1.0) for x, y in np.argwhere(mask)]} for mask in masks]


@pytest.mark.parametrize(
    ("rois", "options"),
    [
        (images(MASKS), {}),
        (images(MASKS.swapaxes(1, 2)), {}),
        (pixels(MASKS.swapaxes(1, 2)), {}),
        (pixels(MASKS), {"description": "suite2p output"}),
        (pixels(MASKS), {"movie": {"data": MASKS, "rate": 10.0}}),
    ],
)
def test_nwb_masks_lie_as_the_frames_do(tmp_path, rois, options):
    path = write_nwb(tmp_path / "c.nwb", {"Cells": rois, "BackgroundPlaneSegmentation": rois}, **options)
    assert_are_the_accepted(rt.load_cells(path, frame_shape=(12, 20)))


@pytest.mark.parametrize(
    "tables",
    [
        {"plane9": images(MASKS[::-1]), "plane10": images(MASKS)},
        {"volume": images(np.stack([MASKS[::-1], MASKS], axis=-1))},
        {"volume": [{"voxel_mask": [(x, y, 1, 1.0) for y, x in np.argwhere(mask)]} for mask in MASKS]},
    ],
)
def test_nwb_planes_need_a_choice(tmp_path, tables):
    path = write_nwb(tmp_path / "c.nwb", tables)
    with pytest.raises(ValueError, match="plane="):
        rt.load_cells(path)
    assert_are_the_accepted(rt.load_cells(path, frame_shape=(12, 20), plane=1))


def test_an_nwb_series_states_its_pixel_size_and_its_gaps(tmp_path):
    series = {"data": np.ones((6, 12, 20)), "timestamps": np.array([0, 1, 2, 5, 6, 7]) / 10}
    path = write_nwb(tmp_path / "c.nwb", {"Cells": images(MASKS)}, movie=series)
    with pytest.warns(UserWarning, match="2 frames are lost"):
        movie = rt.open_movie(path)
    assert (movie.frame_rate, movie.pixel_size) == (pytest.approx(10), pytest.approx((2, 1)))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_inscopix_cells_that_are_not_rejected(tmp_path, noise):
    masks = MASKS + np.random.default_rng(0).normal(0, noise, MASKS.shape)
    payload = np.pad(masks.reshape(3, -1), [(0, 0), (0, 7)]).astype("<f4").tobytes()
    footer = {"type": 1, "CellNames": ["C10", "C11", "C12"], "CellStatuses": [0, 2, 1]}
    assert_are_the_accepted(
        rt.load_cells(vendors.write_isxd(tmp_path / "c.isxd", payload, (12, 20), 7, **footer))
    )
    with pytest.raises(ValueError, match="not a cell set"):
        rt.load_cells(vendors.write_isxd(tmp_path / "m.isxd", payload, (12, 20), 3))
