"""What holds for every movie, and for recordings in several files."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import oasis_rt as rt
from support.tiffs import numbered, write_pages

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def split(tmp_path):
    data = numbered(12)
    for number, start, stop in [(8, 0, 5), (9, 5, 6), (10, 6, 12)]:
        write_pages(tmp_path / f"part{number}.tif", data[start:stop])
    return data


def test_a_folder_is_one_movie_in_natural_order(tmp_path, split):
    (tmp_path / "._part8.tif").write_bytes(b"a resource fork")
    (tmp_path / "notes.txt").write_text("mouse 3")
    movie = rt.open_movie(tmp_path)
    assert (len(movie), movie.shape, movie.dtype, movie.frame_rate) == (12, (12, 6, 10), np.uint16, None)
    assert_array_equal(list(movie), split)
    assert_array_equal(list(rt.open_movie(str(tmp_path / "part*.tif"))), split)


def test_a_list_keeps_its_own_order(tmp_path, split):
    assert_array_equal(rt.open_movie([tmp_path / "part9.tif", tmp_path / "part8.tif"])[:2], split[[5, 0]])


def test_a_list_that_is_only_sorted_is_read_like_a_pattern(tmp_path, split):
    assert_array_equal(rt.open_movie(sorted(tmp_path.iterdir()))[:], split)


def test_folders_may_be_joined(tmp_path):
    for day, frames in zip((9, 10), numbered(2, 3), strict=True):
        (tmp_path / f"day{day}").mkdir()
        write_pages(tmp_path / f"day{day}/m.tif", frames)
    for source in (
        tmp_path / "day*",
        sorted(tmp_path.iterdir()),
        [tmp_path / "day9/*", tmp_path / "day10/*"],
    ):
        assert_array_equal(rt.open_movie(source)[:], numbered(6))
    with pytest.raises(FileNotFoundError, match="such as day9"):
        rt.open_movie(tmp_path)


@pytest.mark.parametrize("name", ["img_{t:03}_{other}.tif", "img_{t:03}_{word}.tif"])
def test_names_along_an_unknown_axis_are_refused(tmp_path, name):
    for t, other in np.ndindex(4, 2):
        write_pages(tmp_path / name.format(t=t, other=other, word=("DAPI", "FITC")[other]), numbered(1))
    with pytest.raises(ValueError, match=r"more than one axis.*pattern"):
        rt.open_movie(tmp_path / "*.tif")


@pytest.mark.parametrize(
    "key", [0, -1, np.int64(5), slice(3, 9), slice(None, None, -2), slice(7, 99), slice(4, 4), [11, 0, 5, 5]]
)
def test_indexing_is_that_of_an_array(tmp_path, split, key):
    assert_array_equal(rt.open_movie(tmp_path)[key], split[key], strict=True)


def test_bad_indices_are_refused(tmp_path, split):
    movie = rt.open_movie(tmp_path)
    with pytest.raises(IndexError, match="no frame 12"):
        movie[12]
    for key in (1.5, (0, 1), np.ones(12, bool), [True, False]):
        with pytest.raises(TypeError):
            movie[key]


def test_threads_and_pickled_copies_read_the_same(tmp_path, split, monkeypatch):
    monkeypatch.chdir(tmp_path)
    movie = pickle.loads(pickle.dumps(rt.open_movie(".")))
    monkeypatch.chdir(tmp_path.parent)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(movie.__getitem__, list(range(12)) * 5)), np.tile(split, (5, 1, 1)))


def test_leaving_the_block_ends_an_unfinished_iteration(tmp_path, split):
    with rt.open_movie(tmp_path) as movie:
        frames = iter(movie)
        next(frames)
    assert list(frames) == []


@pytest.mark.parametrize("n_frames", [1, 2, 3, 4, 90])
@pytest.mark.parametrize(("name", "save"), [("m.tif", tifffile.imwrite), ("m.npy", np.save)])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # tifffile takes 3 or 4 frames for colours
def test_short_movies_keep_every_frame(tmp_path, n_frames, name, save):
    save(tmp_path / name, numbered(n_frames))
    assert_array_equal(list(rt.open_movie(tmp_path / name)), numbered(n_frames))


def test_nothing_to_read_gets_a_message(tmp_path):
    with pytest.raises(FileNotFoundError, match="no TIFF"):
        rt.open_movie(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        rt.open_movie(tmp_path / "absent.tif")
    np.save(tmp_path / "none.npy", numbered(0))
    (tmp_path / "empty.tif").touch()
    (tmp_path / "header.tif").write_bytes(b"II*\0\0\0\0\0")
    with pytest.warns(UserWarning, match="zero-size"):
        tifffile.imwrite(tmp_path / "none.tif", numbered(0))
    for name in ("none.npy", "empty.tif", "header.tif", "none.tif"):
        with pytest.raises(ValueError, match="no frames"):
            rt.open_movie(tmp_path / name)
    (tmp_path / "movie.avi").write_bytes(b"RIFF" * 10)
    with pytest.raises(ValueError, match="not a TIFF"):
        rt.open_movie(tmp_path / "movie.avi")


def test_memory_does_not_grow_with_the_frames_read(tmp_path):
    tifffile.imwrite(tmp_path / "m.tif", np.ones((300, 128, 128), np.uint16))
    tracemalloc.start()
    try:
        assert sum(frame[0, 0] for frame in rt.open_movie(tmp_path / "m.tif")) == 300
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.2 * 300 * 128 * 128 * 2


@pytest.mark.parametrize(
    "name", ["T_Cycle00001_Ch{c}_{t:06}.ome.tif", "Chan{letter}_001_{t}.tif", "a_t{t}_c{c}.tif"]
)
def test_channels_in_file_names_need_a_choice(tmp_path, name):
    data = numbered(4, 2)
    for t, c in np.ndindex(4, 2):
        write_pages(tmp_path / name.format(t=t + 1, c=c + 1, letter="AB"[c]), [data[t, c]])
    with pytest.raises(ValueError, match="2 channels: choose one with channel="):
        rt.open_movie(tmp_path)
    assert_array_equal(rt.open_movie(tmp_path, channel=1)[:], data[:, 1])


def test_a_stray_image_does_not_pass_for_a_frame(tmp_path, split):
    write_pages(tmp_path / "mean.tif", split[:1])
    with pytest.raises(ValueError, match=r"mean\.tif.*pattern"):
        rt.open_movie(tmp_path)


def test_a_missing_or_empty_file_is_reported(tmp_path, split):
    write_pages(tmp_path / "part12.tif", split[:1])
    with pytest.warns(UserWarning, match="skips after part10"):
        rt.open_movie(tmp_path)
    (tmp_path / "part11.tif").touch()
    with pytest.warns(UserWarning, match="part11.tif is empty"):
        assert len(rt.open_movie(tmp_path)) == 13


def test_files_of_another_shape_are_refused(tmp_path, split):
    write_pages(tmp_path / "part11.tif", split[:, :4])
    with pytest.raises(ValueError, match=r"part11\.tif has frames of shape \(4, 10\)"):
        rt.open_movie(tmp_path)
