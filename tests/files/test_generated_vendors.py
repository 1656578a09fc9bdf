"""Microscopes' formats, on files that are written here."""

import pickle
import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy.io import savemat

import oasis_rt as rt
from oasis_rt.files._movies.scales import clock_of
from support import needs, vendors
from support.tiffs import cut, numbered, write_pages

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = numbered(9, 3, 2)
GREY = np.random.default_rng(0).integers(0, 256, (14, 16, 24), np.uint8)
SQUARE, OBLONG = (0.5, 0.5), (2, 0.5)
FORMATS = {  # the writer, and the rate and pixel size that it states
    "ome master": (partial(vendors.write_ome_set, companion=False), 10, OBLONG),
    "ome companion": (partial(vendors.write_ome_set, companion=True), 10, OBLONG),
    "prairie": (vendors.write_prairie, 10, OBLONG),
    "prairie multipage": (partial(vendors.write_prairie, multipage=True), 10, OBLONG),
    "prairie both ways": (partial(vendors.write_prairie, both_ways=True), 10, OBLONG),
    "prairie multipage names": (partial(vendors.write_prairie, multipage=True, xml=False), None, None),
    "prairie names": (partial(vendors.write_prairie, xml=False), None, None),
    "thorimage": (vendors.write_thorimage_raw, 10, SQUARE),
    "thorimage four slots": (partial(vendors.write_thorimage_raw, only_enabled=False), 10, SQUARE),
    "scanbox 2": (vendors.write_scanbox, 10, OBLONG),
    "scanbox 3": (partial(vendors.write_scanbox, version=3), 10, OBLONG),
    "ndtiff": (vendors.write_ndtiff, 10, SQUARE),
    "zarr": (vendors.write_zarr, 10, OBLONG),
    "nd2": (vendors.write_nd2, 10, SQUARE),
    "czi": (vendors.write_czi, None, OBLONG),
    "czi zstd 0": (partial(vendors.write_czi, compression="zstd0:"), None, OBLONG),
    "czi zstd 1": (partial(vendors.write_czi, compression="zstd1:PreProcess=HiLoByteUnpack"), None, OBLONG),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_channel_and_plane(tmp_path, name):
    write, rate, size = FORMATS[name]
    source = write(tmp_path, DATA)
    for given, missing in (("plane", "2 channels.*--channel"), ("channel", "3 planes.*--plane")):
        with pytest.raises(ValueError, match=missing):
            rt.open_movie(source, **{given: 0})
    for plane, channel in np.ndindex(3, 2):
        movie = pickle.loads(pickle.dumps(rt.open_movie(source, channel=channel, plane=plane)))
        assert_array_equal(list(movie), DATA[:, plane, channel], strict=True)
    assert_array_equal(movie[[7, 2]], DATA[[7, 2], 2, 1])
    assert_array_equal(movie.frame_numbers, range(9))
    assert (movie.frame_rate, movie.pixel_size) == (pytest.approx(rate), pytest.approx(size))
    assert_array_equal(rt.open_movie(tmp_path / "*", channel=1, plane=2)[:], DATA[:, 2, 1])


@pytest.mark.parametrize("name", sorted(FORMATS.keys() - {"thorimage four slots"}))
def test_one_channel_of_one_plane_needs_no_choice(tmp_path, name):
    movie = rt.open_movie(FORMATS[name][0](tmp_path, DATA[:, :1, :1]))
    assert_array_equal(movie[:], DATA[:, 0, 0])
    assert movie.frame_rate == pytest.approx(FORMATS[name][1])


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("ome master", "run_2.ome.tif"),
        ("thorimage", "*.raw"),
        ("scanbox 2", "*.sbx"),
        ("ndtiff", "*.tif"),
        ("czi", "*.czi"),
    ],
)
def test_a_cut_file_gives_its_whole_frames(tmp_path, name, file):
    data = numbered(40, 3, 2)
    source, (path,) = FORMATS[name][0](tmp_path, data), tmp_path.glob(file)
    for _ in range(3):
        cut(path, path.stat().st_size * 7 // 10 + 1)
        with pytest.warns(UserWarning, match="truncated"):
            movie = rt.open_movie(source, channel=1, plane=1)
        assert 8 < len(movie) < 40
        assert_array_equal(movie[:], data[: len(movie), 1, 1])


@pytest.mark.parametrize("name", sorted(FORMATS.keys() - {"czi zstd 0", "prairie both ways", "scanbox 3"}))
def test_damage_anywhere_gives_frames_or_a_message(tmp_path, name):
    warnings.simplefilter("ignore")
    source, rng = FORMATS[name][0](tmp_path, DATA[:2]), np.random.default_rng(0)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    for path in rng.permutation(files * 8)[:8]:
        sound = path.read_bytes()
        path.write_bytes(sound[: rng.integers(len(sound))])
        try:
            movie = rt.open_movie(source, channel=0, plane=0)
            assert {frame.tobytes() for frame in movie} <= {frame.tobytes() for frame in DATA[:2, 0, 0]}
        except (ValueError, FileNotFoundError) as error:
            assert str(tmp_path) in str(error)
        path.write_bytes(sound)


@pytest.mark.parametrize(
    "name", ["prairie multipage", "thorimage", "scanbox 2", "ndtiff", "zarr", "nd2", "czi"]
)
def test_memory_holds_a_few_frames(tmp_path, name):
    data = np.ones((100, 1, 1, 256, 256), np.uint16)
    source = FORMATS[name][0](tmp_path, data)
    rt.open_movie(source)[0]  # imports the reader
    tracemalloc.start()
    try:
        assert sum(frame[0, 0] for frame in rt.open_movie(source)) == 100
        assert tracemalloc.get_traced_memory()[1] < data.nbytes / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("companion", [False, True])
def test_any_file_of_an_ome_set_opens_it(tmp_path, companion):
    for path in list(vendors.write_ome_set(tmp_path, DATA, companion=companion).iterdir()):
        assert_array_equal(rt.open_movie(path, channel=1, plane=2)[:], DATA[:, 2, 1])


def test_ome_pixels_without_their_header_are_in_doubt(tmp_path):
    vendors.write_ome_set(tmp_path, DATA[:, :1], companion=True)
    (tmp_path / "run.companion.ome").unlink()
    with pytest.raises(ValueError, match=r"run\.companion\.ome.*--axes TYX"):
        rt.open_movie(tmp_path, channel=0)
    assert_array_equal(rt.open_movie(tmp_path / "run_2.ome.tif", axes="TYX")[:], DATA[:, 0, 1])


def test_a_missing_channel_does_not_renumber_the_rest(tmp_path):
    vendors.write_ome_set(tmp_path, DATA, companion=True)
    (tmp_path / "run_1.ome.tif").unlink()
    assert_array_equal(rt.open_movie(tmp_path, channel=1, plane=0)[:], DATA[:, 0, 1])
    with pytest.warns(UserWarning, match="missing"), pytest.raises(ValueError, match="no frames"):
        rt.open_movie(tmp_path, channel=0, plane=0)


@pytest.mark.parametrize("xml", [False, True])
def test_a_missing_file_is_a_lost_frame(tmp_path, xml):
    vendors.write_prairie(tmp_path, DATA, xml=xml)
    (tmp_path / "TSeries-001_Cycle00004_Ch2_000002.ome.tif").unlink()
    with pytest.warns(UserWarning, match="1 frames are lost|1 files.*missing"):
        movie = rt.open_movie(tmp_path, channel=0, plane=1)
    assert movie.frame_numbers.tolist() == [0, 1, 2, 4, 5, 6, 7, 8]
    assert_array_equal(movie[:], DATA[movie.frame_numbers, 1, 0])


@pytest.mark.parametrize("xml", [False, True])
def test_a_pattern_may_settle_a_choice(tmp_path, xml):
    vendors.write_prairie(tmp_path, DATA, xml=xml)
    assert_array_equal(rt.open_movie(tmp_path / "*Ch3_000002*")[:], DATA[:, 1, 1])


def test_a_picture_beside_a_set_is_left_out(tmp_path):
    write_pages(vendors.write_prairie(tmp_path, DATA) / "AVG.tif", DATA[0, 0])
    with pytest.warns(UserWarning, match="left out, first AVG.tif"):
        assert_array_equal(rt.open_movie(tmp_path, channel=0, plane=0)[:], DATA[:, 0, 0])


def test_a_picture_beside_a_recording_is_left_out(tmp_path):
    write_pages(vendors.write_scanbox(tmp_path, DATA) / "mean.tif", DATA[0, 0])
    with pytest.warns(UserWarning, match="mean.tif, which is left out"):
        assert_array_equal(rt.open_movie(tmp_path, channel=0, plane=0)[:], DATA[:, 0, 0])


def test_prairie_view_that_is_not_converted(tmp_path):
    for path in list(vendors.write_prairie(tmp_path, DATA[:, :1, :1]).glob("*.tif")):
        path.unlink()
    (tmp_path / "CYCLE_000001_RAWDATA_000025").touch()
    with pytest.raises(ValueError, match="Ripping Utility"):
        rt.open_movie(tmp_path)


def test_prairie_view_agrees_with_roiextractors(tmp_path):
    (folder := tmp_path / "TSeries-001").mkdir()
    vendors.write_prairie(folder, DATA[:, :, :1])
    with warnings.catch_warnings(action="ignore"):
        theirs = needs.module("roiextractors").BrukerTiffImagingExtractor(folder)
    assert_array_equal(rt.open_movie(folder, plane=1)[:], rt.open_movie(theirs, plane=1)[:])


def test_scanbox_agrees_with_roiextractors(tmp_path):
    path = vendors.write_scanbox(tmp_path, DATA[:, :1, :1]) / "m_000_001.sbx"
    with warnings.catch_warnings(action="ignore"):
        theirs = needs.module("roiextractors").SbxImagingExtractor(path)
    assert_array_equal(rt.open_movie(path)[:], theirs.get_series())
    assert rt.open_movie(path).frame_rate == theirs.get_sampling_frequency()


@pytest.mark.parametrize(
    ("write", "second"),
    [
        (partial(vendors.write_ndtiff, positions=2), "position=1"),
        (partial(vendors.write_czi, scenes=2), "S=1"),
    ],
)
def test_positions_need_a_choice(tmp_path, write, second):
    source = write(tmp_path, DATA)
    with pytest.raises(ValueError, match=f"{second}.*--dataset"):
        rt.open_movie(source, channel=0, plane=0)
    assert_array_equal(rt.open_movie(source, channel=0, plane=0, dataset=second)[:], DATA[:, 0, 0] + 1)


@pytest.mark.parametrize("index", [None, 500, 0])
def test_ndtiff_with_a_lost_time_point_and_any_part_of_its_index(tmp_path, index):
    cut(vendors.write_ndtiff(tmp_path, DATA, skip=[5]) / "NDTiff.index", index)
    with pytest.warns(UserWarning, match="1 frames are lost, the first before frame 5"):
        movie = rt.open_movie(tmp_path, channel=1, plane=2)
    assert_array_equal(movie[:], np.delete(DATA, 5, 0)[:, 2, 1])


def test_nd2_that_was_stopped_or_cut(tmp_path):
    path = vendors.write_nd2(tmp_path, DATA, n_images=13)
    with pytest.warns(UserWarning, match="its 4 whole frames"):
        assert_array_equal(rt.open_movie(path, channel=1, plane=1)[:], DATA[:4, 1, 1])
    with pytest.raises(ValueError, match=r"truncated.*rescue_nd2"):
        rt.open_movie(cut(path, -100))


@pytest.mark.parametrize("margin", [0, 2560])
def test_inscopix_frames_that_are_marked_are_lost(tmp_path, margin):
    stored = np.pad(numbered(7).reshape(7, -1), [(0, 0), (margin, margin)], constant_values=9)
    timing = {"dropped": [2], "cropped": ["5 - 7"], "blank": [10]}
    path = vendors.write_isxd(
        tmp_path / "m.isxd", stored.tobytes(), (6, 10), 12, timing=timing, hasFrameHeaderFooter=bool(margin)
    )
    with pytest.warns(UserWarning, match="5 frames are lost"):
        movie = rt.open_movie(path)
    assert_array_equal(movie[:], numbered(7))
    assert (movie.frame_numbers.tolist(), movie.pixel_size) == ([0, 1, 3, 4, 8, 9, 11], OBLONG)
    with pytest.raises(ValueError, match="lacks its footer"):
        rt.open_movie(cut(path, -30))


def test_inscopix_planes_that_alternate_are_refused(tmp_path):
    extra = {"microscope": {"multiplane": {"enabled": True}}}
    path = vendors.write_isxd(tmp_path / "m.isxd", numbered(6).tobytes(), (6, 10), 6, extraProperties=extra)
    with pytest.raises(ValueError, match="Deinterleave"):
        rt.open_movie(path)


@pytest.mark.parametrize(
    ("codec", "pixels", "frames"),
    [
        ("ffv1", "gray", GREY),
        ("rawvideo", "gray", GREY),
        ("rawvideo", "bgr24", GREY),
        ("ffv1", "gray16le", GREY.astype(np.uint16) * 200),
    ],
)
def test_lossless_avi(tmp_path, codec, pixels, frames):
    movie = rt.open_movie(vendors.write_avi(tmp_path / "m.avi", frames, codec=codec, pixels=pixels))
    assert_array_equal(movie[:], frames, strict=True)
    assert_array_equal(movie[::-3], frames[::-3])
    assert movie.frame_rate == 10


@pytest.mark.parametrize("options", [{"g": "4"}, {"g": "4", "bf": "2"}], ids=str)
def test_avi_frames_that_depend_on_others_in_any_order(tmp_path, options):
    ramp = np.broadcast_to(np.arange(30, dtype=np.uint8)[:, None, None] * 8, (30, 16, 24))
    movie = rt.open_movie(
        vendors.write_avi(tmp_path / "m.avi", ramp, codec="mpeg4", pixels="yuv420p", **options)
    )
    order = np.random.default_rng(0).permutation(30)
    with needs.module("av").open(movie.paths[0]) as file:
        expected = np.array([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])
    assert_array_equal(movie[order], expected[order])
    assert_array_equal(movie.frame_numbers, range(30))


def test_avi_in_colour_or_with_dropped_frames(tmp_path):
    colours = np.stack([GREY, GREY // 2, GREY // 3], axis=-1)
    path = vendors.write_avi(tmp_path / "m.avi", colours, pixels="bgr0", ticks=[*range(5), *range(7, 16)])
    with pytest.raises(ValueError, match=r"3 channels.*red, green"):
        rt.open_movie(path)
    with pytest.warns(UserWarning, match="2 frames are lost"):
        movie = rt.open_movie(path, channel=1)
    assert_array_equal(movie[::-1], GREY[::-1] // 2)
    assert movie.frame_numbers[4:6].tolist() == [4, 7]


def test_a_cut_avi(tmp_path):
    path = vendors.write_avi(tmp_path / "m.avi", GREY)
    for _ in range(3):
        with pytest.warns(UserWarning, match="truncated"):
            movie = rt.open_movie(cut(path, -1111))
        assert_array_equal(movie[::-1], GREY[: len(movie)][::-1])
    assert 3 < len(movie) < 10


def test_a_miniscope_session(tmp_path):
    numbers = [*range(6), *range(8, 16)]
    device = vendors.write_miniscope(tmp_path / "My_V4", GREY, np.array(numbers) * 50, per_file=1)
    vendors.write_miniscope(tmp_path / "WebCam", GREY[:3], range(3), device="WebCam")
    for source in (tmp_path, device, device / "*.avi", device / "3.avi", sorted(device.iterdir())):
        with pytest.warns(UserWarning, match="2 frames are lost"):
            movie = rt.open_movie(source)
        assert_array_equal(movie[:], GREY)
        assert (movie.frame_numbers.tolist(), movie.frame_rate) == (numbers, pytest.approx(20))


def test_a_miniscope_recording_that_crashed_or_lacks_a_file(tmp_path):
    vendors.write_miniscope(tmp_path, GREY, np.arange(14) * 50)
    cut(tmp_path / "timeStamps.csv", -14)
    cut(tmp_path / "3.avi", 100)
    (tmp_path / "1.avi").unlink()
    with pytest.warns(UserWarning, match="3.avi holds no whole frame|4 frames are lost"):
        movie = rt.open_movie(tmp_path)
    assert movie.frame_numbers.tolist() == [0, 1, 2, 3, 8, 9, 10, 11]
    assert_array_equal(movie[:], GREY[movie.frame_numbers])


def test_the_older_miniscope_software(tmp_path):
    for name, frames in {"msCam1": GREY[:10], "msCam2": GREY[10:], "behavCam1": GREY[:5]}.items():
        vendors.write_avi(tmp_path / f"{name}.avi", frames)
    rows = [(0, n + 1, 70 * n or 9999999) for n in range(5)] + [
        (1, n + 1, 50 * n or 9999999) for n in range(14)
    ]
    lines = ["camNum\tframeNum\tsysClock\tbuffer", *("{}\t{}\t{}\t1".format(*row) for row in rows)]
    (tmp_path / "timestamp.dat").write_text("\n".join(lines))
    movie = rt.open_movie(tmp_path)
    assert_array_equal(movie[:], GREY)
    assert movie.frame_rate == pytest.approx(20)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("tick", [0.001, 0.0156])  # Windows has a coarse clock
def test_late_timestamps_are_not_lost_frames(seed, tick):
    rng = np.random.default_rng(seed)
    numbers = np.cumsum(1 + (rng.random(3000) < 0.01) * rng.integers(1, 4, 3000))
    delays = rng.exponential(0.001, 3000) + 0.05 * (rng.random(3000) < 0.01)
    rate, found = clock_of(np.maximum.accumulate(numbers / 30 + delays) // tick * tick)
    assert rate == pytest.approx(30, rel=0.003)
    assert np.mean(np.diff(found) != np.diff(numbers)) < 0.005


@pytest.mark.parametrize("compressed", [False, True])
def test_mat(tmp_path, compressed):
    data = np.random.default_rng(0).integers(0, 9, (150, 1, 2, 100, 160)).astype(np.uint16)
    path = tmp_path / "m.mat"
    savemat(
        path, {"fs": 10, "note": "mouse", "Y": data[:, 0].transpose(2, 3, 1, 0)}, do_compression=compressed
    )
    with pytest.raises(ValueError, match="channel= or plane="):
        rt.open_movie(path)
    movie = pickle.loads(pickle.dumps(rt.open_movie(path, channel=1)))
    assert movie.frame_rate == 10
    assert_array_equal(movie[::-1], data[::-1, 0, 1], strict=True)
    with pytest.warns(UserWarning, match="truncated"):
        movie = rt.open_movie(cut(path, path.stat().st_size // 2), channel=1)
    assert 70 < len(movie) < 80
    assert_array_equal(movie[:], data[: len(movie), 0, 1])


def test_mat_whose_time_could_be_first(tmp_path):
    savemat(tmp_path / "m.mat", {"a": numbered(20), "b": np.moveaxis(numbered(20, dtype=float), 0, -1)})
    with pytest.raises(ValueError, match=r"'a', 'b'.*--dataset"):
        rt.open_movie(tmp_path / "m.mat")
    with pytest.raises(ValueError, match="--axes"):
        rt.open_movie(tmp_path / "m.mat", dataset="a")
    assert_array_equal(rt.open_movie(tmp_path / "m.mat", dataset="a", axes="TYX")[:], numbered(20))
    assert_array_equal(rt.open_movie(tmp_path / "m.mat", dataset="b")[:], numbered(20))


@pytest.mark.parametrize("axes", ["TZCYX", "XYCZT", "CYXTZ"])
def test_axes_may_be_given(tmp_path, axes):
    stored = DATA.transpose(*map("TZCYX".index, axes))
    np.save(tmp_path / "m.npy", stored)
    for source in (tmp_path / "m.npy", stored):
        assert_array_equal(rt.open_movie(source, axes=axes, channel=1, plane=2)[:], DATA[:, 2, 1])


@pytest.mark.parametrize(
    ("axes", "words"), [("TYY", "each once"), ("TZYX", "does not fit"), ("TYX", "for arrays")]
)
def test_axes_that_do_not_apply(tmp_path, axes, words):
    source = write_pages(tmp_path / "m.tif", numbered(3)) if axes == "TYX" else numbered(3)
    with pytest.raises(ValueError, match=words):
        rt.open_movie(source, axes=axes)


def test_zarr_frames_that_were_never_written_are_not_invented(tmp_path):
    array = needs.module("zarr").open(
        str(tmp_path / "m"), mode="w", shape=(10**5, 6, 10), chunks=(4, 6, 10), dtype="u2"
    )
    array[:7], array.attrs["fps"] = numbered(7), 15
    with pytest.warns(UserWarning, match="its 7 whole frames"):
        movie = rt.open_movie(tmp_path / "m")
    assert_array_equal(movie[:], numbered(7))
    assert movie.frame_rate == 15


def test_a_lazy_array_is_read_a_chunk_at_a_time():
    reads = []

    def note(block):
        reads.append(len(block))
        return block

    array = (
        needs.module("dask.array").from_array(DATA, chunks=(4, 3, 2, 6, 10)).map_blocks(note, meta=DATA[:0])
    )
    movie = rt.open_movie(array, channel=1, plane=2)
    assert not reads
    assert_array_equal(list(movie), DATA[:, 2, 1])
    assert reads == [4, 4, 1]


def test_an_imaging_extractor():
    extractor = needs.module("roiextractors").NumpyImagingExtractor(
        numbered(9)[..., None], sampling_frequency=20.0
    )
    extractor.set_times(np.array([0, 1, 2, 3, 5, 6, 7, 8, 9]) / 20)
    with pytest.warns(UserWarning, match="1 frames are lost"):
        movie = rt.open_movie(extractor)
    assert_array_equal(movie[:], numbered(9))
    assert movie.frame_rate == 20


def test_imagej_states_its_pixel_size(tmp_path):
    tifffile.imwrite(
        tmp_path / "m.tif", numbered(5), imagej=True, resolution=(2, 0.5), metadata={"unit": "um"}
    )
    assert rt.open_movie(tmp_path / "m.tif").pixel_size == OBLONG


@pytest.mark.parametrize(("name", "module"), [("zarr", "zarr"), ("nd2", "nd2"), ("czi", "czifile")])
def test_a_missing_reader_is_named(tmp_path, monkeypatch, name, module):
    source = FORMATS[name][0](tmp_path, DATA[:1])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"needs {module}.*\[formats\]"):
        rt.open_movie(source)


@pytest.mark.parametrize(
    ("name", "advice"), [("m.lif", "OME-TIFF"), ("m.raw", "Experiment.xml"), ("m.mp4", "ffmpeg")]
)
def test_an_unknown_format_gets_advice(tmp_path, name, advice):
    (tmp_path / name).write_bytes(b"something else")
    with pytest.raises(ValueError, match=advice):
        rt.open_movie(tmp_path / name)
