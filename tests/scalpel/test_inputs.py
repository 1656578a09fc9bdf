import gc
import tempfile

import numpy as np
import pytest
import tifffile

import oasis_rt as rt
from oasis_rt import scalpel
from oasis_rt._simulation import Simulation
from oasis_rt.scalpel import _standardised
from support.surveys import assert_same, finds_every_cell, fit


@pytest.mark.parametrize("form", ["list", "iterator", "memmap", "memmap view", "path", "files", "opened"])
def test_every_form_of_a_movie_gives_the_same_survey(form, movie, survey, tmp_path):
    np.save(path := tmp_path / "movie.npy", movie)
    np.save(longer := tmp_path / "longer.npy", np.concatenate([movie[-5:], movie]))
    halves = [tmp_path / "a.tif", tmp_path / "b.tif"]
    for half, frames in zip(halves, np.split(movie, 2), strict=True):
        tifffile.imwrite(half, frames)
    forms = {
        "list": list(movie),
        "iterator": iter(movie),
        "memmap": np.load(path, mmap_mode="r"),
        "memmap view": np.load(longer, mmap_mode="r")[5:],
        "path": str(path),
        "files": halves,
        "opened": rt.open_movie(path),
    }
    assert_same(fit(forms[form]), survey)


def test_gain_and_offset_do_not_matter_even_if_pixels_are_negative(movie, survey):
    other = fit(100.0 * movie - 90_000)
    assert other.cells.ids == survey.cells.ids
    assert all(np.corrcoef(pair)[0, 1] > 0.99 for pair in zip(other.traces, survey.traces, strict=True))


def test_without_the_rounding_of_registration_the_traces_keep_their_values_too():
    still = Simulation(n_frames=250, shape=(40, 40), frame_rate=15, n_cells=3, spike_rate=0.4).array()
    plain, other = (fit(frames, motion_correction=False) for frames in (still, 100.0 * still - 90_000))
    assert len(plain.cells) == 3
    np.testing.assert_allclose(other.traces, plain.traces, atol=0.01)


def test_the_papers_dff_refuses_negative_fluorescence(movie):
    with pytest.raises(ValueError, match="zero or negative"):
        fit(movie[:60] - 900.0, settings=scalpel.PAPER)


@pytest.mark.filterwarnings("error")
def test_missing_pixels_and_frames_are_left_out(movie, truth):
    damaged = movie.astype(np.float32)
    damaged[np.random.default_rng(0).random(movie.shape) < 0.01] = np.nan
    damaged[:, :3] = damaged[300:310] = np.nan
    damaged[:, 30, 30], damaged[400] = np.inf, 0
    with pytest.warns(UserWarning, match="11 of 600 frames"):
        survey = fit(damaged)
    assert finds_every_cell(survey, truth)
    assert np.isfinite(survey.traces).all() and not survey.traces[:, 300:310].any()
    assert np.isnan(survey.shifts[400]).all()


@pytest.mark.filterwarnings("ignore:frames (do not|no longer) match")
def test_a_movie_may_start_with_the_shutter_closed(movie, truth):
    dark = np.random.default_rng(0).integers(198, 203, (20, *truth.shape), movie.dtype)
    with pytest.warns(UserWarning, match="20 of 620 frames"):
        assert finds_every_cell(fit([*dark, *movie]), truth)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["noise", "tissue", "one image", "tiny"])
def test_a_movie_without_activity_gives_an_empty_survey(kind, movie, tmp_path):
    frames = {
        "noise": np.random.default_rng(0).standard_normal((300, 48, 48)),
        "tissue": Simulation(n_frames=300, shape=(48, 48), frame_rate=15, n_cells=0),
        "one image": movie[:1].repeat(100, axis=0),
        "tiny": np.random.default_rng(0).poisson(3, (30, 10, 11)),
    }[kind]
    survey = fit(frames, lam="validation")
    assert (len(survey.cells), survey.traces.shape) == (0, (0, len(frames)))
    assert (survey.cells.template is None) == (kind in ("noise", "tiny"))
    survey.save(tmp_path / "survey.db")
    assert rt.write_report(tmp_path / "survey.db").exists()


@pytest.mark.filterwarnings("ignore:.*frames are blank")
@pytest.mark.parametrize("background", [0, 100])
def test_a_movie_without_noise_is_understood(background):
    rows, columns = np.mgrid[:40, :40]
    trace = np.exp(-(np.arange(300) % 100) / 5)
    survey = fit(background + 50 * trace[:, None, None] * (np.hypot(rows - 20, columns - 15) < 5))
    assert [cell.centre for cell in survey.cells] == [pytest.approx((20, 15), abs=1)]


@pytest.mark.parametrize(
    ("frames", "error", "message"),
    [
        (np.ones((100, 30, 30)), ValueError, "constant or NaN"),
        (np.full((100, 30, 30), np.nan), ValueError, "constant or NaN"),
        (np.ones((29, 30, 30)), ValueError, "too short.* 30 frames, and it has 29"),
        (np.ones((0, 30, 30)), ValueError, "no frames"),
        (iter([]), ValueError, "no frames"),
        (np.ones((30, 30)), ValueError, "must be 3-D"),
        (np.ones((100, 4, 30)), ValueError, "does not fit"),
        ([np.eye(30)] * 50 + [np.eye(31)], ValueError, r"shape \(31, 31\)"),
        (np.ones((100, 30, 30), complex), TypeError, "real numbers"),
        (None, TypeError, "a movie must be"),
        ("absent.tif", FileNotFoundError, "absent.tif"),
    ],
)
def test_an_unusable_movie_gets_a_message_and_leaves_nothing(frames, error, message, tmp_path):
    with pytest.raises(error, match=message):
        fit(frames, work_folder=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cut": 0.2}, ValueError, "cut must be below omega"),
        ({"alpha": 1.5}, ValueError, "alpha must be at most 1"),
        ({"alpha": 0}, ValueError, "divides by alpha"),
        ({"lam": -1}, ValueError, "lam must not be negative"),
        ({"lam": "best"}, ValueError, "its rules are cell-quantile"),
        ({"thresholds": []}, ValueError, "must not be empty"),
        ({"keep": 3}, TypeError, "keep must be a list"),
        ({"min_area": 9}, ValueError, "must not exceed max_area"),
        ({"cutt": 0.1}, TypeError, "no setting 'cutt'"),
        ({"settings": "paper"}, TypeError, "scalpel.PAPER"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"frame_rate": None}, ValueError, "give frame_rate"),
        ({"cell_diameter": 1}, ValueError, "at least 3 pixels"),
    ],
)
def test_a_bad_setting_is_named(options, error, message, movie):
    with pytest.raises(error, match=message):
        fit(movie, **options)


def test_temporary_files_last_as_long_as_a_survey_needs_them(movie, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    survey = fit(iter(movie[:300])).refit(cut=0.15)
    gc.collect()
    kept = {path.name.partition("-")[0] for path in tmp_path.glob("*/*")}
    assert kept == {"standardised", "unsmoothed", "pooled"}
    assert survey.refit(thresholds=[5]).cells
    del survey
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_work_folder_spares_step_0_for_the_same_movie_only(movie, survey, tmp_path, monkeypatch):
    np.save(path := tmp_path / "movie.npy", movie)
    work, calls, step_0 = tmp_path / "work", [], _standardised.standardise
    monkeypatch.setattr(_standardised, "standardise", lambda *given: calls.append(1) or step_0(*given))
    assert_same(fit(path, work_folder=work), survey)
    again = fit(path, work_folder=work, cut=0.15)
    assert_same(again, survey.refit(cut=0.15))
    np.testing.assert_array_equal(again.cells.template, survey.cells.template)
    assert len(calls) == 1

    (folder,) = work.iterdir()
    next(folder.glob("standardised*")).unlink()
    with pytest.raises(FileNotFoundError, match="made again"):
        fit(path, work_folder=work)
    np.save(path, movie[:100])
    fit(path, work_folder=work)
    fit(path, work_folder=work, smoothing=1)
    assert len(calls) == 3
