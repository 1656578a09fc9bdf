"""What goes in and what comes out: checks, pixel types, binning and the mean image."""

import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging.registration import Registration, check_frame
from support.tissue import Tissue, registration_for, rms_error, run, trained


def box_weights(size, binning, shift):
    """(bins, pixels): how much of each pixel lies under each bin, and whether the bin is in view."""
    start = np.arange(0, size, binning)[:, None] + shift
    end = np.minimum(np.arange(0, size, binning) + binning, size)[:, None] + shift
    weights = np.clip(np.minimum(end, np.arange(size) + 1) - np.maximum(start, np.arange(size)), 0, 1)
    return weights * ((start > -0.5) & (end < size + 0.5))


def binned_by_definition(frame, binning, shift=(0, 0)):
    rows, columns = (box_weights(size, binning, s) for size, s in zip(frame.shape, shift, strict=True))
    usable = np.isfinite(frame)
    with np.errstate(invalid="ignore"):
        return (rows @ np.where(usable, frame, 0) @ columns.T) / (rows @ usable @ columns.T)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "float32", "float64"])
def test_resampling_matches_its_definition(dtype):
    rng = np.random.default_rng(0)
    for _ in range(150):
        shape, binning = rng.integers(1, 50, 2), int(rng.integers(1, 8))
        limits = np.iinfo(dtype) if "int" in dtype else np.iinfo("int16")
        frame = rng.integers(limits.min, limits.max, shape, endpoint=True).astype(dtype)
        if "float" in dtype:
            frame[rng.random(shape) < rng.choice([0, 0.02, 0.8])] = rng.choice([np.nan, np.inf, -np.inf])
        shift = rng.choice([0, 0.3, 3, 60], 2) * rng.uniform(-1, 1, 2)
        shift = np.round(2 * shift) / 2 if rng.random() < 0.3 else shift
        expected = binned_by_definition(frame, binning, shift)
        image = kernel.resampled(frame, binning, shift.reshape(1, 1, 2))
        np.testing.assert_allclose(image, expected, atol=1e-6 * limits.max)


@pytest.mark.parametrize("binning", [1, 2, 3])
def test_each_segment_of_a_row_is_resampled_at_its_own_offset(binning):
    rng = np.random.default_rng(binning)
    frame = rng.integers(0, 1000, (48, 72)).astype(np.uint16)
    top, bottom = rng.uniform(-1, 1, (2, 4, 2)) + 3 * np.arange(-2, 2)[:, None]
    image = kernel.resampled(frame, binning, np.array([top, bottom]))
    for row, segment in np.ndindex(len(image), 4):
        shift = (top + (bottom - top) * ((row + 0.5) / len(image) * 2 - 0.5))[segment]
        expected = np.split(binned_by_definition(frame, binning, shift)[row], 4)[segment]
        np.testing.assert_allclose(np.split(image[row], 4)[segment], expected, atol=1e-3)


def test_image_is_one_array_holding_the_frame_at_the_reported_shift():
    tissue = Tissue((127, 161))
    registration = trained(tissue, binning=3)
    image, frame = registration.image, tissue.frame((2.4, -4.7))
    shift = registration.align(frame).shift
    assert registration.image is image
    assert image.dtype == np.float32 and image.flags.c_contiguous
    assert shift == pytest.approx((2.4, -4.7), abs=0.25)
    np.testing.assert_allclose(image, binned_by_definition(frame, 3, shift), rtol=1e-5)


def read_only(frame):
    frame = frame.copy()
    frame.flags.writeable = False
    return frame


def unaligned(frame):
    return np.frombuffer(b"\0" + frame.tobytes(), frame.dtype, offset=1).reshape(frame.shape)


VARIANTS = {
    **{
        code: lambda f, code=code: f.astype(code)
        for code in ("u1", "i1", "i4", "u4", "i8", "f2", "f8", ">i2")
    },
    "uint16 above 32767": lambda f: f.astype(np.uint16) + 60_000,
    "negative": lambda f: f - 1000,
    "times 100": lambda f: f * 100,
    "plus 1000": lambda f: f + 1000,
    "tiny values": lambda f: f * 1e-12,
    "huge values": lambda f: f * 1e20,
    "explicit byte order": lambda f: f.view(f.dtype.newbyteorder("<")),
    "fortran": np.asfortranarray,
    "strided": lambda f: np.repeat(f, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "unaligned": unaligned,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_type_layout_gain_and_offset_do_not_change_the_shifts(variant):
    tissue = Tissue()
    frames = [tissue.frame(shift) for shift in tissue.wander(25)]
    expected, _ = run(registration_for(tissue.shape), frames)
    given = [VARIANTS[variant](frame) for frame in frames]
    shifts, ok = run(registration_for(tissue.shape), given)
    assert ok.all()
    np.testing.assert_allclose(shifts, expected, atol=0.005)
    assert all(np.array_equal(a, VARIANTS[variant](b)) for a, b in zip(given, frames, strict=True))


@pytest.mark.parametrize(
    ("frame", "error", "message"),
    [
        (np.zeros(5), ValueError, "2-D"),
        (np.zeros((128, 160, 3)), ValueError, "2-D"),
        (np.zeros((0, 4)), ValueError, "empty"),
        (np.zeros((160, 128)), ValueError, r"\(160, 128\).*\(128, 160\)"),
        ([[1, 2], [3]], ValueError, "2-D"),
        (np.zeros((128, 160), complex), TypeError, "complex"),
        (np.zeros((128, 160), object), TypeError, "object"),
        (None, TypeError, "NoneType"),
        ("frame.tif", TypeError, "str"),
    ],
)
def test_bad_frame_is_refused_and_changes_nothing(frame, error, message):
    tissue = Tissue()
    frames = [tissue.frame(shift) for shift in tissue.wander(6)]
    registration = registration_for(tissue.shape)
    run(registration, frames[:3])
    with pytest.raises(error, match=message):
        registration.align(frame)
    expected = run(registration_for(tissue.shape), frames)[0][3:]
    np.testing.assert_array_equal(run(registration, frames[3:])[0], expected)


def test_native_frame_is_not_copied():
    frame = np.zeros((4, 5), np.uint16)
    assert check_frame(frame, None) is frame


def test_masked_pixels_are_missing():
    frame = np.ma.masked_equal(np.array([[1, 2], [3, 99]], np.int16), 99)
    np.testing.assert_array_equal(check_frame(frame), [[1, 2], [3, np.nan]])


@pytest.mark.parametrize("setting", [{"binning": 0}, {"frame_rate": 0}, {"template": np.zeros((3, 3))}])
def test_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        registration_for((64, 64), **setting)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 2), (7, 9), (24, 24), (25, 500), (97, 96)])
def test_small_and_thin_frames_are_binned(shape):
    tissue = Tissue(shape)
    registration = trained(tissue, 25, binning=4)
    frame = tissue.frame()
    assert registration.align(frame).ok
    np.testing.assert_allclose(registration.image, binned_by_definition(frame, 4), rtol=1e-5)


def test_switched_off_it_only_bins_and_averages():
    tissue = Tissue()
    registration = Registration(tissue.shape, frame_rate=30, cell_diameter=12, enabled=False)
    assert registration.mean_image() is None
    frames = [tissue.frame(shift) for shift in tissue.wander(5)]
    shifts, ok = run(registration, frames)
    assert ok.all() and not shifts.any()
    np.testing.assert_array_equal(registration.image, frames[-1])
    np.testing.assert_allclose(registration.mean_image(), np.average(frames, 0, [1, 2, 3, 4, 5]), rtol=1e-5)


def test_mean_image_is_registered_and_complete():
    tissue = Tissue((200, 300))
    registration = registration_for(tissue.shape)
    run(registration, (tissue.frame(shift) for shift in tissue.wander(150, rms=4)))
    mean = registration.mean_image()
    assert mean.dtype == np.float32 and mean.shape == tissue.shape
    assert np.corrcoef(mean.ravel(), tissue.light().ravel())[0, 1] > 0.97


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, 3e38, 1e25, 65535, -1e6])
def test_wild_pixels_spoil_nothing(value):
    tissue = Tissue()
    truth, registration = tissue.wander(60), registration_for(tissue.shape)
    frames = [tissue.frame(shift).astype(float) for shift in truth]
    for frame in frames[0], frames[30]:
        frame[tissue.rng.random(tissue.shape) < 0.002] = value
        frame[40:55, 60:80] = value
    shifts, ok = run(registration, frames[:31])
    assert not np.isinf(registration.image).any()
    later, later_ok = run(registration, frames[31:])
    assert ok.all() and later_ok.all()
    assert rms_error(np.vstack([shifts, later]), truth) < 0.2
    assert np.isfinite(registration.mean_image()).all()


def test_a_frame_allocates_no_image():
    tissue = Tissue((512, 512))
    registration = trained(tissue)
    frames = [tissue.frame(shift) for shift in [*tissue.wander(30), (40, 40)]]
    frames += [Tissue(tissue.shape, seed=1).frame()] * 2
    frames += [tissue.rng.poisson(tissue.warped(np.linspace(-9, 9, 512)[:, None])).astype(np.int16)]
    tracemalloc.start()
    run(registration, frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 36_000  # the smallest full-size plane has 58 kB


DIGEST = """
import hashlib
import numpy as np
from support.tissue import Tissue, registration_for, run
tissue = Tissue((131, 163), photons=50)
registration = registration_for(tissue.shape, binning=3)
rim, shear = np.clip(np.arange(163) / 8 - 2, 0, 1), np.linspace(0, 2, 131)[:, None]
lights = [rim * tissue.warped(shear * shift[:, None, None]) for shift in tissue.wander(60, rms=3)]
shifts, _ = run(registration, tissue.rng.poisson(lights) / 7)
results = shifts, registration.image, registration.mean_image()
print([hashlib.sha256(result.tobytes()).hexdigest() for result in results])
"""


def test_plain_and_vector_builds_agree_exactly():
    path = str(Path(__file__).parents[1])
    digests = {
        subprocess.check_output(
            [sys.executable, "-P", "-c", DIGEST], env=os.environ | {"OASIS_RT_SIMD": simd, "PYTHONPATH": path}
        )
        for simd in ("plain", "")
    }
    assert len(digests) == 1
