"""NPY, HDF5 and NWB movies."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import oasis_rt as rt
from support import needs, vendors
from support.tiffs import cut, numbered

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def h5py():
    return needs.module("h5py")


@pytest.mark.parametrize("stored", [numbered(40), np.asfortranarray(numbered(40)), numbered(40, dtype=">u2")])
def test_npy_in_any_order(tmp_path, stored):
    np.save(tmp_path / "m.npy", stored)
    frames = list(rt.open_movie(tmp_path / "m.npy"))
    assert_array_equal(frames, numbered(40), strict=True)
    assert all(
        type(frame) is np.ndarray and frame.flags.c_contiguous and frame.flags.writeable for frame in frames
    )


@pytest.mark.parametrize("axis", [1, 3])
def test_npy_with_channels(tmp_path, axis):
    np.save(tmp_path / "m.npy", np.moveaxis(numbered(5, 2), 1, axis))
    with pytest.raises(ValueError, match="channel="):
        rt.open_movie(tmp_path / "m.npy")
    assert_array_equal(rt.open_movie(tmp_path / "m.npy", channel=1)[:], numbered(5, 2)[:, 1])


def test_truncated_npy(tmp_path):
    np.save(tmp_path / "m.npy", numbered(5))
    with pytest.warns(UserWarning, match="its 3 whole frames"):
        assert_array_equal(rt.open_movie(cut(tmp_path / "m.npy", -121))[:], numbered(3))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}]), "type object"),
        (np.zeros(9), r"shape \(9,\)"),
        (numbered(2, dtype=complex), "complex"),
    ],
)
def test_npy_that_is_no_movie(tmp_path, array, message):
    np.save(tmp_path / "m.npy", array)
    with pytest.raises(ValueError, match=message):
        rt.open_movie(tmp_path / "m.npy")


@pytest.mark.parametrize("shape", [(5, 10**6, 10**6), (10**13, 8, 8)])
def test_absurd_shapes_are_refused(tmp_path, h5py, shape):
    with (tmp_path / "m.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<u2", "fortran_order": False, "shape": shape})
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset("data", shape, "u2", chunks=(1, 8, 8))
    for name in ("m.npy", "m.h5"):
        with pytest.raises(ValueError, match="the limit is"):
            rt.open_movie(tmp_path / name)


def test_hdf5_finds_the_only_movie_and_asks_among_several(tmp_path, h5py):
    path = tmp_path / "m.h5"
    with h5py.File(path, "w") as file:
        file["mean"] = numbered(1)[0]
        file.create_dataset("raw/green", data=numbered(5), compression="gzip").attrs["frame_rate"] = 15
    movie = pickle.loads(pickle.dumps(rt.open_movie(path)))
    assert_array_equal(movie[:], numbered(5))
    assert movie.frame_rate == 15
    with h5py.File(path, "a") as file:
        file["raw/red"] = numbered(7)
    for dataset in (None, "blue", "raw"):
        with pytest.raises(ValueError, match=r"raw/green.*raw/red"):
            rt.open_movie(path, dataset=dataset)
    assert len(rt.open_movie(path, dataset="/raw/red")) == len(rt.open_movie(path, dataset="red")) == 7


def test_hdf5_axes_may_be_labelled(tmp_path, h5py):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["data"] = numbered(5, 2).transpose(1, 2, 3, 0)
        for dimension, label in zip(file["data"].dims, "zyxt", strict=True):
            dimension.label = label
    assert_array_equal(rt.open_movie(tmp_path / "m.h5", plane=1)[:], numbered(5, 2)[:, 1])


@pytest.mark.parametrize("chunks", [None, (1, 6, 10), (2, 3, 5)])
def test_truncated_hdf5(tmp_path, h5py, chunks):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset("data", data=numbered(200), chunks=chunks)
    for _ in range(8):
        with pytest.warns(UserWarning, match="truncated"):
            movie = rt.open_movie(cut(tmp_path / "m.h5", -1000))
        assert 100 < len(movie) < 200
        assert_array_equal(movie[:], numbered(len(movie)))


def test_hdf5_frames_that_were_never_written_are_not_invented(tmp_path, h5py):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.create_dataset("data", (10**6, 6, 10), "u2", chunks=(1, 6, 10))[:4] = numbered(4)
    with pytest.warns(UserWarning, match="its 4 whole frames"):
        assert_array_equal(rt.open_movie(tmp_path / "m.h5")[:], numbered(4))


def test_nwb_series_with_a_rate_or_with_timestamps(tmp_path):
    pynwb = needs.module("pynwb")
    nwb, plane = vendors.new_nwb()
    volumes = np.moveaxis(numbered(5, 7), 1, -1)
    for name, options in {
        "flat": {"data": numbered(5), "rate": 30.0},
        "volume": {"data": volumes, "timestamps": np.arange(5) / 4},
    }.items():
        nwb.add_acquisition(
            pynwb.ophys.TwoPhotonSeries(name=name, imaging_plane=plane, unit="n.a.", **options)
        )
    path = tmp_path / "m.nwb"
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    with pytest.raises(ValueError, match="dataset="):
        rt.open_movie(path)
    flat, deep = rt.open_movie(path, dataset="flat"), rt.open_movie(path, dataset="volume", plane=6)
    assert (flat.frame_rate, deep.frame_rate) == (30, 4)
    assert_array_equal(flat[:], numbered(5))
    assert_array_equal(deep[:], volumes[..., 6])
