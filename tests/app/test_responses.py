"""Did the stimulus work? Simulated experiments, with and without an effect."""

import numpy as np
import pytest
from scipy import stats

import oasis_rt as rt
from oasis_rt import _trials
from oasis_rt._simulation import Simulation
from support.oracle import Oracle
from support.stimulation import DECAY_TIME, DRIVEN, REWARDED, SILENCED, TRIGGER, experiment

ORACLE_GAIN = 20  # noise units for a calcium of 1


def test_a_known_effect_is_recovered_at_its_size(tmp_path):
    experiment(tmp_path / "run.db", size=0.6, seconds=300)
    rule, mark = rt.measure_responses(tmp_path / "run.db")
    assert (rule.kind, rule.responded) == ("rule", sorted([*DRIVEN, SILENCED]))
    assert (mark.name, mark.responded) == ("reward", [REWARDED])
    assert rule.tested == pytest.approx((0.3, 1.2))  # 0.1 s of light and its afterglow blank two frames
    blanked = (rule.times > 0) & (rule.times < 0.25)
    assert np.isnan(rule.sent.mean[:, blanked]).all() and np.isfinite(rule.sham.mean[:, blanked]).all()
    for response, cells, start in (rule, DRIVEN, 0.1), (mark, [REWARDED], 0):
        times = np.linspace(*response.tested, 10)
        true = 0.6 * ORACLE_GAIN * np.exp(-(times - start) / DECAY_TIME).mean()
        low, high = response.effect_interval[list(cells)].T
        assert (np.abs(response.effect[list(cells)] - true) < 0.75 * (high - low)).all()  # 3 standard errors
        assert (high - low < true).all()
    assert rule.effect_interval[SILENCED, 1] < 0


def test_through_the_pipeline_it_is_found_in_dff(tmp_path):
    """Which trials are sham follows from the triggers, so by chance an idle cell's calcium may differ too."""
    movie = experiment(tmp_path / "run.db", size=0.7, imaged=True, seconds=360, motion=1)
    record = rt.open_record(tmp_path / "run.db")
    (rule,) = rt.measure_responses(record, name="stimulate")

    def true_changes(outcome):
        frames = np.array([t.frame for t in record.triggers if t.outcome == outcome and 10 < t.frame < 3580])
        around = movie.calcium[:, frames[:, None] + np.arange(-10, 13)]
        return around[..., 13:].mean(2) - around[..., :10].mean(2)

    truth = stats.ttest_ind(true_changes("dry run"), true_changes("sham"), axis=1, equal_var=False)
    assert rule.unit == "dF/F"
    assert {*DRIVEN, SILENCED} <= set(rule.responded) <= set(np.flatnonzero(truth.pvalue < 0.02))


def test_activity_that_fires_the_rule_is_not_taken_for_its_effect(tmp_path):
    experiment(tmp_path / "sham.db", size=0, seconds=300, seed=1)
    rule, mark = rt.measure_responses(tmp_path / "sham.db")
    after = np.flatnonzero(rule.times >= rule.tested[0])[0]
    assert (rule.sent.low[[TRIGGER, 1], after] > 0).all()  # the average alone would mislead
    assert rule.responded == mark.responded == []

    experiment(tmp_path / "none.db", size=0.6, sham=0)
    rule, _ = rt.measure_responses(tmp_path / "none.db")
    assert "no sham trials" in rule.caveat and rule.sham is None
    assert rule.responded == [] and np.isnan(rule.effect).all()


def test_one_null_experiment_in_twenty_lists_a_cell(monkeypatch):
    """Skewed values, unequal groups, cells that share their activity, and gaps."""
    monkeypatch.setattr(_trials, "DRAWS", 200)
    rng, listed = np.random.default_rng(0), []
    for _ in range(300):
        scores = rng.exponential(1, (40, 30)) ** 2 + rng.exponential(1, (40, 1))
        scores[rng.random(scores.shape) < 0.1] = np.nan
        listed.append((_trials.between_groups(scores, np.arange(40) < 10)[2] <= 0.05).any())
    assert 0.02 < np.mean(listed) < 0.09


def test_intervals_are_student_s_and_welch_s():
    scores, first = np.random.default_rng(0).normal(size=(20, 3)), np.arange(20) < 7
    effect, margin, _ = _trials.between_groups(scores, first)
    welch = stats.ttest_ind(scores[first], scores[~first], equal_var=False).confidence_interval()
    np.testing.assert_allclose([effect - margin, effect + margin], welch)
    effect, margin, _ = _trials.against_zero(scores)
    np.testing.assert_allclose(
        [effect - margin, effect + margin], stats.ttest_1samp(scores, 0).confidence_interval()
    )


def test_a_rule_of_one_plane_is_followed_in_another_and_trials_may_lie_at_the_ends(tmp_path):
    spikes = np.zeros((1, 400))
    spikes[0, [0, 100, 104, 200, 399]] = 1
    planes = [Oracle(Simulation(spikes=spikes, frame_rate=10, seed=seed)) for seed in (0, 1)]
    with rt.ClosedLoop(planes, rules=[rt.OnSpike(name="a")], record=tmp_path / "run.db") as loop:
        for plane in [0, 1] * 400:
            loop.on_frame(None, plane=plane)
    (response,) = rt.measure_responses(tmp_path / "run.db", plane=1, window=2)
    assert response.sent.frames.tolist() == [0, 100, 200, 399]
    assert response.times[np.diff(response.sent.mean[0]).argmax() + 1] == 0
    with pytest.raises(ValueError, match="choose one with plane="):
        rt.measure_responses(tmp_path / "run.db")
    with pytest.raises(ValueError, match=r"choose from \['a'\]"):
        rt.measure_responses(tmp_path / "run.db", plane=0, name="b")
