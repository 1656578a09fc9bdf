"""Deadlines, backlogs, gaps and restarts, on a clock that the tests move."""

import numpy as np
import pytest

import oasis_rt as rt
from support.rig import Rig, frame, frames_with

PERIOD = 1 / 30


def eager_rig(**settings):
    return Rig(rt.OnSpike(refractory=0), limits=rt.LineLimits(max_rate=100, light=False), **settings)


def acquire(rig, n_frames, fact, stalls=None, drift=0.0):
    """An engine that queues frames and never drops one. Returns the reports and each frame's true time."""
    exposed = rig.clock.now + PERIOD * np.arange(n_frames)
    reports = []
    for number, then in enumerate(exposed):
        rig.clock.now = max(rig.clock.now, then) + (stalls or {}).get(number, 0)
        facts = {
            "age": rig.clock.now - then,
            "timestamp": 55 + number * PERIOD * (1 - drift),
            "backlog": int((rig.clock.now - then) / PERIOD),
        }
        reports.append(rig.loop.on_frame(frame(1), frame_number=number, **{fact: facts[fact]}))
    return reports, exposed


def oldest_trigger(rig, reports, exposed):
    return max([moment for moment, *_ in rig.output.pulses] - exposed[frames_with(reports, "sent")])


@pytest.mark.parametrize("fact", ["age", "timestamp", "backlog"])
@pytest.mark.parametrize(("stall", "dropped"), [(0.4, False), (5.0, True)])
def test_no_stale_frame_fires_and_the_loop_catches_up(fact, stall, dropped):
    rig = eager_rig(cost=0.003)
    reports, exposed = acquire(rig, 250, fact, {20: stall})
    assert oldest_trigger(rig, reports, exposed) <= 0.1 + 1e-9 + (PERIOD if fact == "backlog" else 0)
    assert ("dropped" in {report.handling for report in reports}) == dropped
    back = min(index for index in frames_with(reports, "sent") if index > 20)
    assert exposed[back] < exposed[20] + stall + 0.1
    assert frames_with(reports[-50:], "sent") == list(range(200, 250))
    assert rig.messages("warning") == ["Some frames missed the deadline of 0.1 s, and fired nothing."]


@pytest.mark.parametrize("fact", ["age", "timestamp", "backlog"])
def test_an_analysis_slower_than_the_microscope_goes_on_firing_in_time(fact):
    rig = eager_rig(cost=0.045)
    reports, exposed = acquire(rig, 600, fact)
    assert oldest_trigger(rig, reports, exposed) <= 0.1 + 1e-9 + (PERIOD if fact == "backlog" else 0)
    assert len(frames_with(reports[-300:], "sent")) > 100
    assert rig.clock.now - exposed[-1] < 0.25


def test_a_steady_delay_does_not_keep_the_loop_dropping():
    rig = eager_rig(cost=0.003)
    reports = [rig.loop.on_frame(frame(), age=age) for age in (0.06, 9.0, 4.0, 0.06, 0.06, 0.06)]
    assert [report.handling for report in reports] == ["ok", "dropped", "dropped", "dropped", "ok", "ok"]


def test_one_slow_frame_and_a_steady_delay_do_not_end_the_analysis():
    rig = eager_rig(cost=0.5)
    rig.loop.on_frame(frame(), age=0.04)
    rig.source.cost = 0.003
    assert [rig.loop.on_frame(frame(), age=0.04).handling for _ in range(10)][-5:] == ["ok"] * 5


def test_a_frame_that_is_analysed_too_slowly_fires_nothing():
    rig = eager_rig(cost=0.03, deadline=0.02)
    report = rig.loop.on_frame(frame(1))
    assert (report.handling, report.triggers[0].outcome, rig.output.pulses) == ("late", "late", [])


def test_without_facts_a_slow_replay_is_not_a_backlog():
    reports = eager_rig(cost=0.06).play([frame(1)] * 100, period=0)
    assert frames_with(reports, "sent") == list(range(100))


def test_a_slow_microscope_clock_does_not_age_frames():
    reports, _ = acquire(eager_rig(), 3000, "timestamp", drift=1e-4)
    assert max(report.age for report in reports) < 1e-6


def test_timestamps_that_stand_still_are_ignored():
    rig = eager_rig()
    for _ in range(10):
        rig.clock.now += 1
        assert rig.loop.on_frame(frame(1), timestamp=0.0).triggers[0].sent


def test_a_gap_passes_frame_time_and_is_counted():
    rig = Rig(rt.OnSpike(refractory=5 / 30), dry=True)
    reports = [rig.loop.on_frame(frame(cell), frame_number=n) for cell, n in ((1, 7), (2, 8), (3, 12))]
    assert [(r.index, r.dropped_before) for r in reports] == [(0, 0), (1, 0), (5, 3)]
    assert frames_with(reports) == [0, 5] and rig.loop.summary().never_arrived == 3


def test_a_rise_over_a_gap_longer_than_the_deadline_is_no_spike_but_its_level_counts():
    rig = Rig(rt.OnSpike(), rt.Ensemble(cells=[1], threshold=2, channel=1), dry=True)
    rig.loop.on_frame(frame(), frame_number=0)
    report = rig.loop.on_frame(frame(1, levels={1: 5}), frame_number=5)
    assert [trigger.rule for trigger in report.triggers] == ["ensemble"]


@pytest.mark.parametrize("announced", [True, False])
def test_a_restart_is_a_pause_and_no_loss(announced):
    rig = Rig(rt.Clamp(cells=[1], target=1, refractory=60))
    first = rig.loop.on_frame(frame(1), frame_number=500, timestamp=16.0)
    if announced:
        rig.loop.stop_acquisition()
        rig.loop.stop_acquisition()
        rig.loop.start_acquisition()
    rig.clock.now += 3600
    second = rig.loop.on_frame(frame(1), frame_number=900 if announced else 1, timestamp=17.0)
    assert (first.acquisition, second.acquisition, second.dropped_before, second.age) == (0, 1, 0, 0)
    assert second.triggers[0].sent and (second.index, second.time) == (108_000, 3600)
    assert rig.output.calls == (["send", "all_low", "send"] if announced else ["send", "send"])
    assert len(rig.messages("started")) == 2 and len(rig.messages("stopped")) == announced


def test_another_frame_rate_is_warned_of_once():
    rig = Rig()
    for rate in (29.97, float("nan"), 15, 15):
        rig.loop.start_acquisition(frame_rate=rate)
    (warning,) = rig.messages("warning")
    assert "15 Hz" in warning and "30 Hz" in warning


@pytest.mark.parametrize("fact", ["frame_number", "timestamp", "age"])
def test_the_record_keeps_true_times_over_a_pause(fact, tmp_path):
    rig, true_times = eager_rig(record=tmp_path / "run.db", planes=2), []
    for number in [*range(20), *range(1820, 1840), 1900, *range(110_000, 110_020)]:
        rig.clock.now = 1000 + number * PERIOD
        true_times.append(number * PERIOD)
        facts = {"frame_number": number, "timestamp": 7 + number * PERIOD, "age": 0.01}
        for plane in range(2):
            rig.loop.on_frame(frame(1), plane=plane, **{fact: facts[fact]})
    rig.loop.close()
    for plane in range(2):
        np.testing.assert_allclose(
            rt.open_record(tmp_path / "run.db", plane=plane).frames["time"], true_times
        )
    rt.export_record(rt.open_record(tmp_path / "run.db", plane=0), tmp_path / "run.npz")
    assert np.load(tmp_path / "run.npz")["triggers_time"].max() == pytest.approx(true_times[-1], abs=0.1)


def test_neither_jitter_nor_a_slow_microscope_is_a_pause():
    rig, jitter = eager_rig(dry=True), np.random.default_rng(0).uniform(0, 0.3, 100)
    times = np.maximum.accumulate(PERIOD * np.arange(100) + jitter)
    assert [rig.loop.on_frame(frame(), timestamp=t).index for t in times] == list(range(100))
    indices = [rig.loop.on_frame(frame(), timestamp=t).index for t in range(10, 30, 2)]
    assert set(np.diff(indices[4:])) == {1}


def test_an_absurd_frame_number_is_not_time():
    rig = eager_rig()
    assert [rig.loop.on_frame(frame(), frame_number=n).index for n in (0, 2**70, 2**70 + 1)] == [0, 1, 2]


def deliver(rig, numbers, facts):
    """A number that falls comes at once; the others at the frame rate."""
    reports, newest = [], -1
    for number in numbers:
        rig.clock.now += PERIOD * max(number - newest, 0)
        newest, known = max(newest, number), {"frame_number": number, "timestamp": number * PERIOD}
        reports.append(rig.loop.on_frame(frame(1), **{fact: known[fact] for fact in facts}))
    return reports


@pytest.mark.parametrize("facts", [["frame_number"], ["timestamp"], ["frame_number", "timestamp"]], ids=str)
@pytest.mark.parametrize("stragglers", [[9], [1], [9, 10, 11, 12, 13]], ids=str)
@pytest.mark.parametrize("seen_before", [False, True])
def test_a_frame_out_of_order_is_old_and_starts_nothing(facts, stragglers, seen_before, tmp_path):
    rig = eager_rig(record=tmp_path / "run.db")
    first = [number for number in range(40) if seen_before or number not in stragglers]
    reports = deliver(rig, [*first, *stragglers, *range(40, 50)], facts)
    rig.loop.close()
    old = reports[len(first) : -10]
    assert [report.age for report in old] == pytest.approx([(39 - n) * PERIOD for n in stragglers], abs=1e-3)
    assert not frames_with(old, "sent") and reports[-1].triggers[0].sent and reports[-1].acquisition == 0
    if "frame_number" in facts:
        assert rt.open_record(tmp_path / "run.db").frames["index"].tolist() == [*first, *range(40, 50)]
        assert rig.loop.summary().out_of_order == len(stragglers)


def test_a_straggler_does_not_undo_a_stop():
    rig = eager_rig()
    deliver(rig, [0, 1, 3], ["frame_number"])
    rig.loop.stop_acquisition()
    assert not rig.loop.on_frame(frame(1), frame_number=2).triggers and rig.output.calls[-1] == "all_low"


@pytest.mark.parametrize("fact", ["frame_number", "timestamp"])
@pytest.mark.parametrize(("again", "lost"), [(0, 0), (20, 16)])
def test_a_count_that_begins_again_unannounced_is_followed(fact, again, lost):
    rig, reports = eager_rig(), []
    for number in [*range(100), *range(again, again + 40)]:
        rig.clock.now += PERIOD
        reports.append(rig.loop.on_frame(frame(1), **{fact: number * (PERIOD if fact == "timestamp" else 1)}))
    assert all(report.age < 0.01 for report in reports[100 + lost :]) and reports[-1].triggers[0].sent


def test_frames_of_planes_without_a_pipeline_do_not_hide_a_slow_clock():
    rig = Rig(frame_rate=1, dry=True)
    start = rig.clock.now
    for volume in range(1200):
        for plane in range(7, -1, -1):
            rig.clock.now = start + (volume - plane / 8) * 1.00015
            report = rig.loop.on_frame(frame(), plane=plane, timestamp=volume - plane / 8)
    assert report.age < 0.001
