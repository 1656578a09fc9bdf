"""Rules that are switched on and off, and what a dry run counts."""

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.loop.experiment import load_experiment
from support.rig import Rig, frame, frames_with

FREE = {"blanking": False, "limits": rt.LineLimits(refractory=0, max_rate=100, max_duty=1)}


def outcomes(reports):
    return [trigger.outcome for report in reports for trigger in report.triggers]


@pytest.mark.parametrize("seed", range(3))
def test_a_rule_sends_just_while_it_is_on_and_the_others_go_on(seed):
    rules = rt.OnSpike(name="gated", refractory=0), rt.OnSpike(name="free", channel=1, refractory=0)
    rig, on = Rig(*rules, **FREE), np.random.default_rng(seed).random(60) < 0.5
    reports = []
    for state in on:
        rig.loop.switch("gated", state)
        assert rig.loop.switches == {"gated": state, "free": True}
        reports += rig.play([frame(1)])
    assert outcomes(reports)[::2] == ["sent" if state else "switched off" for state in on]
    assert [line for _, line, _ in rig.output.pulses].count(1) == 60
    assert len(rig.output.pulses) == 60 + on.sum()
    assert len(rig.messages("switched")) == np.count_nonzero(np.diff([1, *on]))


def test_a_request_while_off_costs_no_refractory_time_but_switching_does_not_shorten_one():
    rig = Rig(rt.OnSpike(refractory=1, on=False), **FREE)
    reports = rig.play([frame(1)] * 5)
    for state in (True, False, True):
        rig.loop.switch("spike", state)
        reports += rig.play([frame(1)] * 12)
    assert (frames_with(reports, "switched off"), frames_with(reports, "sent")) == ([0], [5, 35])


def test_a_rule_that_has_asked_is_still_stopped_by_a_switch_before_its_pulse():
    rig = Rig(rt.OnSpike(), rt.Custom(lambda result: rig.loop.switch("spike", False)))
    assert outcomes(rig.play([frame(1)])) == ["switched off"]
    assert not rig.output.pulses


def test_switches_come_from_the_experiment_file_and_go_into_the_record(tmp_path):
    (tmp_path / "e.toml").write_text('[[rule]]\nkind = "spike"\nname = "late"\non = false')
    rig = Rig(*load_experiment(tmp_path / "e.toml").rules, record=tmp_path / "run.db")
    rig.play([frame(1), frame()])
    rig.loop.switch("late", True)
    rig.play([frame(1)])
    rig.loop.close()
    record = rt.open_record(tmp_path / "run.db")
    assert [trigger.outcome for trigger in record.triggers] == ["switched off", "sent"]
    assert [(n.message, n.frames) for n in record.notices if n.kind == "switched"] == [
        ("Rule 'late' is on.", 2)
    ]


def test_mistakes_are_named():
    loop = Rig(rt.OnSpike()).loop
    with pytest.raises(ValueError, match=r"no rule named 'spkie'; the rules are \['spike'\]"):
        loop.switch("spkie", False)
    with pytest.raises(TypeError, match="True or False"):
        loop.switch("spike", "off")


@pytest.mark.parametrize("stop", [lambda loop: loop.disarm(), lambda loop: loop.fail("Trouble")])
def test_a_dry_run_that_starts_disarmed_counts_as_an_armed_one_until_it_is_told_to_stop(stop):
    rigs = [Rig(rt.OnSpike(refractory=0, sham=0.3), dry=True, armed=armed) for armed in (True, False)]
    armed, disarmed = (outcomes(rig.play([frame(1)] * 60)) for rig in rigs)
    assert armed == disarmed and {"dry run", "sham", "rate limit"} <= set(armed)
    assert not rigs[1].loop.armed
    stop(rigs[1].loop)
    assert outcomes(rigs[1].play([frame(1)])) == ["disarmed"]
