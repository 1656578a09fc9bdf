import dataclasses
import json

import numpy as np
import pytest
from scipy import sparse

import oasis_rt as rt
from oasis_rt import scalpel
from oasis_rt._simulation import Simulation
from oasis_rt.scalpel import _survey
from oasis_rt.scalpel._lasso import emptying_penalty, solve
from oasis_rt.scalpel._settings import STEPS
from oasis_rt.scalpel._traces import project, training_bins
from oasis_rt.scalpel._workers import Workers
from support import needs
from support.runs import Run, answers, spike_trains
from support.surveys import assert_same, finds_every_cell, fit


def test_finds_the_cells_their_traces_and_the_motion(survey, truth):
    assert finds_every_cell(survey, truth)
    assert survey.traces.shape == (8, 600)
    pairs = truth.match(survey.cells)
    for cell, trace in zip(survey.cells, survey.traces, strict=True):
        assert np.corrcoef(trace, truth.calcium[pairs[cell.id]])[0, 1] > 0.9
    assert np.abs(survey.shifts - truth.shifts).mean() < 0.2
    assert survey.cells.template.shape == truth.shape


def test_the_papers_settings_find_the_cells_of_a_clean_movie():
    truth = Simulation(n_frames=300, shape=(48, 48), frame_rate=10, n_cells=3, spike_rate=0.3, neuropil=0)
    survey = fit(truth, frame_rate=10, settings=scalpel.PAPER)
    assert len(truth.match(survey.cells)) == 3
    assert all(set(np.unique(cell.weights)) <= {0, 1} for cell in survey.cells)
    assert survey.lam == pytest.approx(survey.thresholds[0] / 0.9)


def test_overlapping_cells_stay_apart_and_their_union_is_no_cell():
    together = [330, 370, 410, 450, 500, 550]
    spikes = spike_trains(600, [50, 150, 250, *together], [100, 200, 290, *together])
    truth = Simulation(shape=(48, 48), frame_rate=15, centres=[(24, 20), (24, 27)], spikes=spikes)
    survey = fit(truth)
    assert len(survey.clusters) > 2
    assert finds_every_cell(survey, truth)


def test_scores_on_the_labelled_recording():
    scorer = needs.shared_tool("score_cells")
    survey = scalpel.fit(needs.shared_file("data/movies/labelled.tif"), frame_rate=7, cell_diameter=10)
    run = scorer.Run(np.array([scorer.centre(cell.image()) for cell in survey.cells]), None, [], np.ones(1))
    labels = json.loads(needs.shared_file("data/movies/labelled_cells.json").read_text())
    assert scorer.score_labelled(run, labels)["f1"] >= 0.68


def test_a_run_from_a_survey_fires_on_a_first_transient_which_a_run_from_nothing_misses():
    field = {"shape": (56, 64), "centres": [(15, 15), (40, 20), (25, 48)]}
    reference = Simulation(spikes=spike_trains(450, [60, 300], [120, 350], [200, 400]), **field)
    survey = scalpel.fit(reference, frame_rate=30, cell_diameter=10)
    first_spikes = [75, 100, 125]
    live = Simulation(spikes=2 * spike_trains(150, *([frame] for frame in first_spikes)), **field)

    primed, fresh = Run(live, cells=survey.cells), Run(live)
    assert primed.pipeline.warm_up_frames < 75
    pairs = live.match(survey.cells)
    assert len(pairs) == 3
    for cell_id, true_id in pairs.items():
        assert answers(primed.fired(cell_id), [first_spikes[true_id]], within=2)
    assert not any(
        answers([frame for frame, _ in fresh.events()], [spike], within=2) for spike in first_spikes
    )


@pytest.mark.parametrize(
    ("change", "repeated"),
    [
        ({"lam": 3.0}, []),
        ({"min_cluster_size": 2}, ["project"]),
        ({"cut": 0.05}, ["clusters_of", "project"]),
        ({"omega": 0.3}, ["dissimilarities", "clusters_of", "project"]),
        ({"thresholds": [5, 9]}, ["build_dictionary", "dissimilarities", "clusters_of", "project"]),
    ],
)
def test_refit_repeats_only_the_later_steps_and_agrees_with_a_new_fit(
    survey, movie, monkeypatch, change, repeated
):
    expected, calls = fit(movie, **change), []
    for name in ("standardise", "build_dictionary", "dissimilarities", "clusters_of", "project"):
        step = getattr(_survey, name)
        monkeypatch.setattr(_survey, name, lambda *given, n=name, f=step: calls.append(n) or f(*given))
    assert_same(survey.refit(**change), expected)
    assert calls == repeated


def test_every_setting_belongs_to_one_step():
    names = [field.name for field in dataclasses.fields(scalpel.Settings)]
    assert sorted(name for step in STEPS.values() for name in step) == sorted(names)


def test_refit_refuses_what_it_cannot_honour(survey):
    with pytest.raises(ValueError, match="smoothing belongs to step 0"):
        survey.refit(smoothing=2)
    with pytest.raises(ValueError, match="keep=None"):
        survey.refit(keep=[0]).refit(cut=0.15)
    with pytest.raises(ValueError, match="keep names cluster 999"):
        survey.refit(keep=[999])


def test_cells_are_chosen_by_cluster_size_or_by_a_list(survey):
    size = int(np.median(survey.cluster_sizes[survey.cells.ids])) + 1
    large = [each for each in survey.cells.ids if survey.cluster_sizes[each] >= size]
    assert survey.refit(min_cluster_size=size).cells.ids == large != survey.cells.ids
    assert survey.refit(keep=np.array([5, 2]), min_cluster_size=999).cells.ids == [2, 5]
    assert survey.refit(keep=[]).traces.shape == (0, 600)


def test_a_large_penalty_drops_cells(survey):
    assert 0 < len(survey.refit(lam=np.median(survey.traces.max(axis=1))).cells) < len(survey.cells)


def test_validation_agrees_with_the_appendix_on_dense_matrices(survey):
    movie, masks = survey._movie, [survey._clusters[each].bins for each in survey.cells.ids]
    projection = project(masks, movie, Workers.of(None))
    a, y = projection.footprints.toarray().T, movie.store.read(range(300)).reshape(300, -1).T.astype(float)
    train = training_bins(projection)
    held_out = a.any(axis=1) & ~train
    share = train.sum() / a.any(axis=1).sum()
    assert share == pytest.approx(0.6, abs=0.02)

    gram, scores = sparse.csr_array(a[train].T @ a[train]), a[train].T @ y[train]
    lams = emptying_penalty(scores, 0.9) * np.geomspace(1, 0.01, 20)
    bright = np.where(y > movie.noise_limit, y, 0)[held_out]
    errors = np.array([np.mean((bright - a[held_out] @ solve(gram, scores, lam, 0.9)) ** 2) for lam in lams])
    best = lams[errors <= 1.05 * errors.min()].max() / share
    validated = survey.refit(lam="validation")
    assert validated.lam == pytest.approx(best, rel=1e-5)
    expected = solve(sparse.csr_array(a.T @ a), a.T @ y, best, 0.9) * a.max(axis=0)[:, None]
    np.testing.assert_allclose(validated.traces[:, :: movie.grid.stride], expected, atol=1e-4)
    assert len(set(survey.refit(lam="group-validation").lam)) > 1


def test_the_record_holds_the_cells_and_the_frames_that_gave_them(survey, truth, tmp_path):
    survey.save(tmp_path / "survey.db")
    with pytest.raises(FileExistsError):
        survey.save(tmp_path / "survey.db")
    record = rt.open_record(tmp_path / "survey.db")
    assert (record.kind, record.n_frames, record.cells.ids) == ("survey", 600, survey.cells.ids)
    for cell_id, true_id in truth.match(survey.cells).items():
        evidence = record.evidence(cell_id)
        assert np.median(truth.calcium[true_id, evidence.frames]) > 2 * np.median(truth.calcium[true_id])
        assert set(evidence.crop_frames) <= set(evidence.frames)
        row, column = (truth.centres[true_id] - evidence.origin).round().astype(int)
        assert (evidence.crops[:, row, column] > survey.thresholds[0]).all()


@pytest.mark.filterwarnings("error")
def test_a_mean_of_activity_alone_is_not_used_for_registration():
    truth = Simulation(n_frames=400, shape=(64, 64), frame_rate=15, n_cells=8, spike_rate=0.4)
    light = np.tensordot(truth.calcium.T, [cell.image() for cell in truth.cells], 1)
    survey = fit(light + 0.03 * np.random.default_rng(0).standard_normal(light.shape))
    assert survey.cells.template is None and not survey.shifts.any()
    assert finds_every_cell(survey, truth)
