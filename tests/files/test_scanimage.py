import json

import pytest
import tifffile
from numpy.testing import assert_array_equal

import oasis_rt as rt
from support import needs
from support.tiffs import numbered, write_pages, write_scanimage

pytestmark = pytest.mark.filterwarnings("error")

COMMON = {"hChannels.channelSave": "[1;3]", "hRoiManager.scanFrameRate": 30}
FAST_Z = COMMON | {"hFastZ.enable": "true", "hFastZ.numDiscardFlybackFrames": 2, "hStackManager.numSlices": 3}
VOLUMES = {  # three planes, then two flyback frames
    "5.1": FAST_Z,
    "5.5": FAST_Z | {"hFastZ.numFramesPerVolume": 5, "hStackManager.framesPerSlice": "Inf"},
    "2020": FAST_Z
    | {
        "hStackManager.enable": "true",
        "hStackManager.numSlices": 41,
        "hStackManager.numFramesPerVolume": 3,
        "hStackManager.numFramesPerVolumeWithFlyback": 5,
    },
    "json": json.dumps(
        {
            "SI": {
                "hChannels": {"channelSave": [1, 3]},
                "hRoiManager": {"scanFrameRate": 30},
                "hFastZ": {"enable": True, "numDiscardFlybackFrames": 2, "numFramesPerVolume": None},
                "hStackManager": {"zs": [0, 20, 40], "framesPerSlice": "_Inf_"},
            }
        }
    ),
}


def test_a_recorded_file_of_version_3():
    path = needs.shared_file("data/scanimage/scanimage_3_8.tif")
    movie = rt.open_movie(path)
    assert movie.frame_rate == pytest.approx(8.138, abs=1e-3)
    assert_array_equal(movie[:], tifffile.imread(path, key=range(30)))


def test_a_recorded_file_whose_pages_each_name_one_channel():
    path = needs.shared_file("data/scanimage/scanimage_5_7_two_channels.tif")
    with pytest.raises(ValueError, match=r"channel=.*1 is ScanImage's channel 2"):
        rt.open_movie(path)
    movie = rt.open_movie(path, channel=1)
    assert movie.frame_rate == pytest.approx(29.98, abs=0.01)
    assert_array_equal(movie[:], tifffile.imread(path, key=[1, 3, 5]))


@pytest.mark.parametrize("version", VOLUMES)
def test_planes_are_separated_and_flyback_is_left_out(tmp_path, version):
    frames = numbered(17, 2)  # the last volume stops after two planes
    path = write_scanimage(tmp_path / "m.tif", frames, VOLUMES[version])
    with pytest.raises(ValueError, match="3 planes: choose one with plane="):
        rt.open_movie(path, channel=0)
    for plane in range(3):
        movie = rt.open_movie(path, channel=1, plane=plane)
        assert_array_equal(movie[:], frames[plane::5, 1])
        assert movie.frame_rate == 6


def test_a_recording_split_in_the_middle_of_a_volume(tmp_path):
    frames = numbered(21, 2)
    for number, start in enumerate(range(0, 21, 7), 1):
        path = tmp_path / f"m_00001_{number:05}.tif"
        write_scanimage(path, frames[start : start + 7], VOLUMES["2020"], first_frame=start + 1)
    assert_array_equal(rt.open_movie(tmp_path, channel=0, plane=1)[:], frames[1::5, 0])
    with pytest.warns(UserWarning, match="goes on in m_00001_00003.tif"):
        assert_array_equal(
            rt.open_movie(tmp_path / "m_00001_00002.tif", channel=0, plane=1)[:], frames[[11], 0]
        )


def test_averaging_lowers_the_rate(tmp_path):
    path = write_scanimage(
        tmp_path / "m.tif", numbered(4, 2), COMMON | {"hScan2D.logAverageFactor": 3}, step=3
    )
    movie = rt.open_movie(path, channel=0)
    assert (len(movie), movie.frame_rate) == (4, 10)


def test_a_slow_stack_stays_on_each_plane_for_a_while(tmp_path):
    settings = COMMON | {"hStackManager.numSlices": 3, "hStackManager.framesPerSlice": 4}
    movie = rt.open_movie(write_scanimage(tmp_path / "m.tif", numbered(12, 2), settings), channel=0, plane=1)
    assert_array_equal(movie[:], numbered(12, 2)[4:8, 0])
    assert movie.frame_rate == 30
    with pytest.warns(UserWarning, match="unevenly"):
        movie = rt.open_movie(
            write_scanimage(tmp_path / "m.tif", numbered(24, 2), settings), channel=0, plane=1
        )
    assert (len(movie), movie.frame_rate) == (8, None)


@pytest.mark.parametrize(
    "header",
    [
        "state.acq.savingChannel1=1\rstate.acq.savingChannel2=0\rstate.acq.savingChannel3=1\rstate.acq.frameRate=8",
        "Frame Number = 1\nscanimage.SI5.channelsSave = [1;3]\nscanimage.SI5.scanFramePeriod = 0.125",
        "scanimage.SI.hChannels.channelSave = [1 3]\nscanimage.SI.hRoiManager.scanFrameRate = 8",
    ],
    ids=["3", "5.0", "early 5"],
)
def test_older_headers(tmp_path, header):
    movie = rt.open_movie(write_pages(tmp_path / "m.tif", numbered(6), lambda _: header), channel=1)
    assert_array_equal(movie[:], numbered(6)[1::2])
    assert movie.frame_rate == 8


@pytest.mark.parametrize(("repeats", "flyback", "averaged"), [(1, 2, 2), (1, 1, 2), (2, 1, 2), (4, 0, 3)])
def test_averaging_that_blends_planes_is_refused(tmp_path, repeats, flyback, averaged):
    settings = VOLUMES["2020"] | {
        "hStackManager.framesPerSlice": repeats,
        "hStackManager.numFramesPerVolume": 3 * repeats,
        "hStackManager.numFramesPerVolumeWithFlyback": 3 * repeats + flyback,
        "hScan2D.logAverageFactor": averaged,
    }
    path = write_scanimage(tmp_path / "m.tif", numbered(12, 2), settings, step=averaged)
    with pytest.raises(ValueError, match=rf"blend planes.*every {averaged} frames \(logAverageFactor"):
        rt.open_movie(path, channel=0, plane=0)


def test_averaging_within_each_plane(tmp_path):
    settings = VOLUMES["2020"] | {
        "hStackManager.framesPerSlice": 2,
        "hStackManager.numFramesPerVolume": 6,
        "hStackManager.numFramesPerVolumeWithFlyback": 8,
        "hScan2D.logAverageFactor": 2,
        "hRoiManager.imagingFovUm": "[-10 -9;10 -9;10 9;-10 9]",
    }
    movie = rt.open_movie(
        write_scanimage(tmp_path / "m.tif", numbered(12, 2), settings, step=2), channel=0, plane=1
    )
    assert_array_equal(movie[:], numbered(12, 2)[1::4, 0])
    assert (movie.frame_rate, movie.pixel_size) == (30 / 8, (3, 2))
