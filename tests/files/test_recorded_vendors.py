"""Files from the microscopes themselves, against other readers."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import oasis_rt as rt
from oasis_rt.cli.main import main
from support import needs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def vendor(name):
    return needs.shared_file(f"data/vendors/{name}")


def by_pillow(paths):
    image = needs.module("PIL.Image")
    return [np.array(image.open(path)) for path in sorted(paths)]


def every_form(folder, suffix):
    files = sorted(folder.glob(f"*{suffix}"))
    return folder, folder / f"*{suffix}", folder / "*", files, sorted(folder.iterdir())[::-1], files[-1]


@pytest.mark.parametrize(("channel", "plane"), list(np.ndindex(2, 3)))
def test_thorimage_tiff(channel, plane):
    folder = vendor("thorimage_tiff")
    expected = by_pillow(folder.glob(f"Chan{'AB'[channel]}_0001_0001_{plane + 1:04}_*"))
    for source in every_form(folder, ".tif"):
        movie = rt.open_movie(source, channel=channel, plane=plane)
        assert_array_equal(movie[:], expected)
        assert (len(movie), movie.pixel_size) == (3, (0.593, 0.593))
        assert movie.frame_rate == pytest.approx(0.55, rel=0.1)  # the stage moves between planes


@pytest.mark.parametrize("channel", [0, 1])
def test_thorimage_raw(channel):
    folder = vendor("thorimage_raw")
    expected = np.fromfile(folder / "Image_0001_0001.raw", "<u2").reshape(5, 2, 256, 256)[:, channel]
    for source in (*every_form(folder, ".raw"), folder / "Experiment.xml"):
        movie = rt.open_movie(source, channel=channel)
        assert_array_equal(movie[:], expected)
        assert (movie.frame_rate, movie.pixel_size) == (1.426, (2.345, 2.345))
    previews = np.reshape(by_pillow(folder.glob("*Preview.tif")), (2, -1))
    assert np.argmax(np.corrcoef(movie[:].mean(axis=0).ravel(), previews)[0, 1:]) == channel


@pytest.mark.parametrize("plane", range(4))
def test_prairie_view_without_its_xml(plane):
    folder = vendor("bruker_four_planes")
    for source in every_form(folder, ".tif"):
        assert_array_equal(
            rt.open_movie(source, plane=plane)[:], by_pillow(folder.glob(f"*_{plane + 1:06}.*"))
        )
    assert len(rt.open_movie(folder / f"*_{plane + 1:06}.ome.tif")) == 3


def test_prairie_view_files_open_in_silence():
    code = "import sys, oasis_rt; list(oasis_rt.open_movie(sys.argv[1], plane=0))"
    ran = subprocess.run([sys.executable, "-c", code, vendor("bruker_four_planes")], capture_output=True)
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_ndtiff():
    folder = vendor("ndtiff")
    theirs = needs.module("ndstorage").Dataset(str(folder))
    for (channel, name), plane in ((each, z) for each in enumerate(["DAPI", "FITC"]) for z in range(16)):
        expected = [theirs.read_image(channel=name, z=plane, time=time) for time in range(8)]
        for source in every_form(folder, ".tif") if plane == 5 else [folder]:
            movie = rt.open_movie(source, channel=channel, plane=plane)
            assert_array_equal(movie[:], expected)
    theirs.close()
    assert movie.pixel_size == (1, 1)
    assert movie.frame_rate == pytest.approx(2.5, rel=0.15)


def test_inscopix_movie_and_its_avi():
    movie, video = (rt.open_movie(vendor(f"inscopix/movie.{suffix}")) for suffix in ("isxd", "avi"))
    assert (movie.shape, movie.frame_rate, movie.pixel_size) == ((63, 123, 108), 10, (3, 3))
    assert_array_equal(movie[:].ravel(), np.fromfile(movie.paths[0], "<f4", 63 * 123 * 108))
    assert rt.open_movie(vendor("inscopix")).paths == movie.paths
    assert (video.shape, video.frame_rate) == ((63, 122, 108), 10)
    with needs.module("av").open(video.paths[0]) as file:
        expected = np.array([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])
    assert_array_equal(video[:], expected)
    order = np.random.default_rng(0).permutation(63)
    assert_array_equal(video[order], expected[order])


def test_nwb_series():
    path = vendor("nwb/dandi_compliant_movie.nwb")
    # An older pynwb warns of this file's schema.
    with warnings.catch_warnings(action="ignore"), needs.module("pynwb").NWBHDF5IO(path) as io:
        expected = io.read().acquisition["OnePhotonSeries"].data[:]
    assert_array_equal(rt.open_movie(path)[:], expected)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("thorimage_tiff", "2 channels.*--channel.*1 is ChanB"),
        ("thorimage_raw", "2 channels.*--channel.*1 is ChanB"),
        ("ndtiff", "2 channels.*--channel.*1 is FITC"),
        ("bruker_four_planes", "4 planes.*--plane"),
        ("inscopix/cells.isxd", "cell set.*--cells"),
    ],
)
def test_an_open_choice_is_refused(name, words):
    with pytest.raises(ValueError, match=words):
        rt.open_movie(vendor(name))


@pytest.mark.parametrize(
    ("name", "options", "n_frames"),
    [
        ("thorimage_tiff", "--channel 1 --plane 2", 3),
        ("thorimage_raw", "--channel 1", 5),
        ("bruker_four_planes", "--plane 3 --frame-rate 5", 3),
        ("ndtiff", "--channel 1 --plane 15", 8),
        ("inscopix/movie.isxd", "", 63),
        ("inscopix/movie.avi", "", 63),
        ("nwb/dandi_compliant_movie.nwb", "", 200),
    ],
)
def test_each_runs(tmp_path, name, options, n_frames):
    arguments = [
        "run",
        str(vendor(name)),
        *options.split(),
        "--cell-diameter=8",
        f"--out={tmp_path}",
        "--json",
    ]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    assert json.loads(result.stdout)["frames"] == n_frames


def test_an_nwb_segmentation_without_its_background():
    path = vendor("nwb/caiman_cnmf.nwb")
    cells = rt.load_cells(path, frame_shape=(128, 128))
    with warnings.catch_warnings(action="ignore"), needs.module("pynwb").NWBHDF5IO(path) as io:
        masks = io.read().processing["ophys"]["ImageSegmentation"]["PlaneSegmentation"]["image_mask"][:4]
    assert cells.ids == [0, 1, 2, 3]
    for cell, mask in zip(cells, masks, strict=True):
        np.testing.assert_allclose(cell.image() / cell.weights.max(), mask / mask.max(), atol=1e-6)


def test_an_inscopix_cell_set():
    path = vendor("inscopix/cells.isxd")
    cells, masks = rt.load_cells(path), np.fromfile(path, "<f4", 6 * 541).reshape(6, 541)[:, :441]
    assert (cells.ids, cells[0].frame_shape) == (list(range(6)), (21, 21))
    for cell, mask in zip(cells, masks, strict=True):
        np.testing.assert_allclose(cell.image().ravel() / cell.weights.max(), mask / mask.max(), atol=1e-6)
