"""Shifts against a known truth, still movies, frames that must be refused, and stored templates."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from support import needs
from support.tissue import Tissue, images_of, registration_for, rms_error, run, trained


def reference_movie(**settings):
    return needs.shared_tool("reference_movie").ReferenceMovie(size=160, n_frames=120, **settings)


def recorded(name):
    return tifffile.imread(needs.shared_file(f"data/movies/{name}.tif"))


@pytest.mark.parametrize(("diameter", "n_cells", "photons"), [(12, 45, 6), (6, 90, 2), (24, 12, 2)])
def test_shifts_on_the_reference_movie(diameter, n_cells, photons):
    movie = reference_movie(diameter=diameter, n_cells=n_cells, photons=photons, motion_px=2)
    shifts, ok = run(registration_for((160, 160), cell_diameter=diameter), movie)
    assert ok.all()
    assert rms_error(shifts, movie.shifts) < 0.2


@pytest.mark.parametrize(("shape", "diameter"), [((64, 64), 6), ((400, 390), 12), ((512, 512), 24)])
def test_shifts_on_each_matching_grid(shape, diameter):
    tissue = Tissue(shape)
    truth = tissue.wander(40)
    shifts, ok = run(registration_for(shape, cell_diameter=diameter), map(tissue.frame, truth))
    assert ok.all()
    assert rms_error(shifts, truth) < 0.25


@pytest.mark.parametrize("shape", [(128, 160), (400, 400)])
def test_jumps_of_a_tenth_of_the_frame_are_caught_at_once(shape):
    tissue = Tissue(shape, photons=2)
    truth = np.array([(1, 1), (0, 0), (-1, 1), (0, 1), (1, 0), (2, -1), (1, -1)]) * 0.1 * np.array(shape)
    shifts, ok = run(trained(tissue, 25), map(tissue.frame, truth))
    assert ok.all()
    np.testing.assert_allclose(shifts, truth, atol=0.5)


def test_a_larger_jump_is_caught_on_the_next_frame():
    tissue = Tissue((256, 256))
    shifts, ok = run(trained(tissue), [tissue.frame((-48, 55)) for _ in range(2)])
    assert ok.tolist() == [False, True]
    assert shifts[1] == pytest.approx((-48, 55), abs=0.3)


def test_coordinates_do_not_drift():
    """At half a hertz, the mean forgets itself every 32 frames: a hundred times over."""
    tissue = Tissue((96, 96))
    truth = tissue.wander(3200, rms=1) + 0.5 * (np.arange(3200) > 0)[:, None]
    shifts, _ = run(registration_for(tissue.shape, frame_rate=0.5), map(tissue.frame, truth))
    errors = shifts - truth
    np.testing.assert_allclose(errors[-400:].mean(0), errors[100:500].mean(0), atol=0.05)


def test_slow_creep_is_followed():
    tissue = Tissue()
    truth = np.linspace((0, 0), (3, -2), 600)
    shifts, _ = run(registration_for(tissue.shape, frame_rate=5), map(tissue.frame, truth))
    assert np.abs(shifts - truth).max() < 0.5
    assert rms_error(shifts, truth) < 0.2


def flawed_sensor(tissue):
    """Vignetting, uneven gain, striped columns and rows, dead pixels and hot pixels."""
    rng, shape = tissue.rng, tissue.shape
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    gain = np.exp(-(y**2) - x**2) * rng.normal(1, 0.05, shape) * (rng.random(shape) > 0.01)
    offset = rng.normal(0, 0.5, shape[1]) + rng.normal(0, 0.5, (shape[0], 1))
    offset += 4000 * (rng.random(shape) < 0.002)
    return lambda counts: gain * counts + offset


def test_the_sensors_flaws_do_not_hold_a_moving_movie_back():
    tissue = Tissue()
    sensor, truth = flawed_sensor(tissue), tissue.wander(100)
    shifts, ok = run(registration_for(tissue.shape), (sensor(tissue.frame(shift)) for shift in truth))
    assert ok.all()
    assert rms_error(shifts, truth) < 0.25


@pytest.mark.parametrize("photons", [2, 300])
def test_a_still_movie_with_busy_cells_is_left_exactly_alone(photons):
    shifts, ok = run(registration_for((160, 160)), reference_movie(n_cells=90, photons=photons))
    assert ok.all() and not shifts.any()


def test_flashes_and_sensor_flaws_do_not_move_a_still_movie():
    tissue = Tissue()
    sensor = flawed_sensor(tissue)
    lights = [tissue.light() for _ in range(120)]
    for t in (3, 40, 41):
        lights[t] *= 5
    lights[60] += 20
    lights[70][50:] += 20  # a flash that begins during the scan
    shifts, ok = run(registration_for(tissue.shape), (sensor(tissue.rng.poisson(light)) for light in lights))
    assert ok.all() and not shifts.any()


@pytest.mark.parametrize("photons", [0.02, 6])
def test_pure_noise_is_accepted_and_stays_put(photons):
    registration = registration_for((100, 120))
    shifts, ok = run(registration, np.random.default_rng(0).poisson(photons, (300, 100, 120)))
    assert ok.all() and not shifts.any()
    assert not registration.has_structure


def test_a_recorded_dff_movie_is_accepted_and_stays_put():
    movie = recorded("miniscope")
    registration = registration_for(movie.shape[1:], frame_rate=5, cell_diameter=10)
    shifts, ok = run(registration, movie)
    assert ok.all() and not shifts.any()
    assert not registration.has_structure


@pytest.mark.parametrize(("name", "rate", "diameter"), [("labelled", 7, 10), ("mesoscope", 15, 6)])
def test_steady_recordings_are_accepted(name, rate, diameter):
    movie = recorded(name)
    registration = registration_for(movie.shape[1:], frame_rate=rate, cell_diameter=diameter)
    shifts, ok = run(registration, movie)
    assert ok.all() and np.abs(shifts).max() < 1.5
    assert registration.has_structure


def test_a_recording_with_real_motion_is_sharpened():
    movie = recorded("moving_20_frames")
    images = images_of(registration_for(movie.shape[1:], binning=1), movie)

    def shared_detail(frames):
        """The covariance of detail between odd and even frames, to which noise adds nothing."""
        odd, even = (ndimage.gaussian_laplace(np.mean(frames[k::2], 0)[10:-10, 10:-10], 1.5) for k in (0, 1))
        return np.mean(odd * even)

    assert shared_detail(images) > 1.2 * shared_detail(movie)


FOREIGN = {
    "constant": lambda tissue: np.full(tissue.shape, 0.1),
    "nan": lambda tissue: np.full(tissue.shape, np.nan),
    "inf": lambda tissue: np.full(tissue.shape, np.inf),
    "noise": lambda tissue: tissue.rng.poisson(6, tissue.shape),
    "bright noise": lambda tissue: tissue.rng.poisson(6000, tissue.shape),
    "another field": lambda tissue: Tissue(seed=1).frame(),
    "another, brighter field": lambda tissue: Tissue(photons=60, seed=1).frame(),
    "beyond range": lambda tissue: tissue.frame((50, 0)),
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_frame_is_refused_and_teaches_nothing(kind):
    tissue = Tissue()
    registration = trained(tissue)
    mean = registration.mean_image()
    shifts, ok = run(registration, [FOREIGN[kind](tissue) for _ in range(30)])
    assert not ok.any() and not shifts.any()
    np.testing.assert_array_equal(registration.mean_image(), mean)
    alignment = registration.align(tissue.frame((3, -2)))
    assert alignment.ok and 0.5 < alignment.quality <= 1
    assert alignment.shift == pytest.approx((3, -2), abs=0.3)


def test_a_lasting_loss_warns_once_and_keeps_the_template():
    tissue, other = Tissue(), Tissue(seed=1)
    registration = trained(tissue, frame_rate=5)
    with pytest.warns(RuntimeWarning, match="no longer match") as caught:
        _, ok = run(registration, [other.frame() for _ in range(100)])
    assert len(caught) == 1 and not ok.any()
    assert registration.align(tissue.frame()).ok


@pytest.mark.parametrize("n_dark", [1, 10, 150])
@pytest.mark.parametrize("kind", ["zero", "nan", "noise", "sensor pattern"])
def test_it_recovers_from_a_dark_start(kind, n_dark):
    tissue = Tissue()
    pattern = tissue.rng.normal(0, 0.5, tissue.shape) * (kind == "sensor pattern")
    level = {"zero": 0, "nan": np.nan}.get(kind, 0.3)
    registration = registration_for(tissue.shape)
    run(registration, (pattern + level * tissue.rng.standard_normal(tissue.shape) for _ in range(n_dark)))
    truth = tissue.wander(80)
    shifts, ok = run(registration, (pattern + tissue.frame(shift) for shift in truth))
    assert ok[20:].all()
    assert rms_error(shifts[20:], truth[20:]) < 0.2


@pytest.mark.parametrize("shape", [(128, 160), (384, 384)])
def test_a_new_day_is_aligned_to_the_stored_image(shape):
    tissue = Tissue(shape, photons=3)
    stored = 40 * trained(tissue).mean_image() - 700
    tissue.scene = 0.6 * tissue.scene + 0.4 * Tissue(shape, photons=3, seed=1).scene  # its look has changed
    truth = tissue.wander(60, rms=0.5) + np.multiply(shape, (0.2, -0.2))
    shifts, ok = run(registration_for(shape, template=stored), map(tissue.frame, truth))
    assert ok.all()
    assert np.abs(shifts - truth).mean() < 0.25


def test_a_field_that_does_not_match_the_stored_image_is_refused():
    other = Tissue(seed=1)
    registration = registration_for(other.shape, template=Tissue().light())
    with pytest.warns(RuntimeWarning, match="stored template"):
        _, ok = run(registration, map(other.frame, other.wander(100)))
    assert not ok.any()


def test_a_blank_stored_image_is_ignored():
    tissue = Tissue()
    assert trained(tissue, template=np.zeros(tissue.shape)).align(tissue.frame()).ok


@pytest.mark.parametrize(("shape", "photons"), [((32, 32), 20), ((128, 128), 0.1)])
def test_a_small_or_faint_field_is_recognised_from_several_frames(shape, photons):
    tissue = Tissue(shape, photons=photons)
    registration = registration_for(shape, template=tissue.light())
    shifts, ok = run(registration, (tissue.frame((3, -4)) for _ in range(40)))
    assert ok[10:].all()
    assert shifts[10:].mean(0) == pytest.approx((3, -4), abs=0.5)


def test_a_stored_image_of_noise_is_given_up_with_a_warning():
    noise = np.random.default_rng(0).poisson(6, (31, 100, 120)).astype(np.uint16)
    with pytest.warns(RuntimeWarning, match="too little"):
        shifts, ok = run(registration_for((100, 120), template=noise[0]), noise[1:])
    assert ok[10:].all() and not shifts.any()
