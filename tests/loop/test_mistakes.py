"""Warnings of settings that are probably not meant, and of a loop that triggers itself."""

import re

import numpy as np
import pytest
from scipy import sparse

import oasis_rt as rt
from oasis_rt.loop.experiment import load_experiment
from support.rig import Rig, ScriptedSource, frame, frames_with

FIVE_SECONDS = rt.Pulse(width=5)


@pytest.mark.parametrize("dry", [False, True])
@pytest.mark.parametrize(
    ("pulse", "limits", "warning", "passes"),
    [
        (rt.Pulse(), None, None, True),
        (FIVE_SECONDS, None, "hold line 0 high for 5 s.*width=0.005", True),
        (FIVE_SECONDS, rt.LineLimits(max_width=5), None, True),
        (rt.Pulse(width=0.02), rt.LineLimits(max_width=0.01), "none of them will be sent", False),
        (rt.Pulse(count=5, period=20), None, "period=0.02", True),
        (rt.Pulse(), rt.LineLimits(afterglow=30), "afterglow=0.03", True),
        (rt.Pulse(), {1: rt.LineLimits(max_rate=1)}, "No rule uses line 1.*rules use line 0", True),
    ],
)
def test_a_likely_mistake_is_warned_of_once_before_the_first_frame(pulse, limits, warning, passes, dry):
    rig = Rig(rt.OnSpike(pulse=pulse), limits=limits, dry=dry)
    before = rig.messages("warning")
    assert [bool(re.search(warning, text)) for text in before] == [True] * bool(warning)
    outcome = rig.play([frame(1)] * 9)[0].triggers[0].outcome
    assert outcome == (("dry run" if dry else "sent") if passes else "width limit")
    assert rig.messages("warning") == before


def test_the_pulses_of_a_custom_rule_are_held_to_the_limit_too():
    widths = iter([0.01, 0.3, 0.4])
    rule = rt.Custom(lambda result: rt.Pulse(width=next(widths)), refractory=0)
    rig = Rig(rule, limits=rt.LineLimits(max_width=0.1), blanking=False)
    assert [report.triggers[0].outcome for report in rig.play([frame()] * 3)] == [
        "sent",
        *["width limit"] * 2,
    ]
    assert len(rig.messages("warning")) == 1


def test_an_unused_line_in_an_experiment_file_is_warned_of(tmp_path):
    (tmp_path / "e.toml").write_text('line = [{channel = 1, max_width = 0.01}]\nrule = [{kind = "spike"}]')
    with load_experiment(tmp_path / "e.toml").loop(ScriptedSource()) as loop:
        assert "No rule uses line 1" in loop.notices[0].message


MASKS = np.eye(4).reshape(4, 2, 2).repeat(8, axis=1).repeat(8, axis=2)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({}, "cells 1, 3, which the pipeline was not given.*whichever new cells"),
        ({"cells": MASKS[:2], "discover": False}, "cell 3, which.*nothing in their place"),
        ({"cells": MASKS}, None),
        ({"cells": sparse.csr_array(MASKS.reshape(4, -1))}, None),
    ],
)
def test_ids_that_the_pipeline_was_not_given_are_warned_of(settings, warning):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=8, **settings)
    with rt.ClosedLoop(pipeline, rules=[rt.OnSpike(cells=[1, 3])]) as loop:
        assert [bool(re.search(warning, notice.message)) for notice in loop.notices] == [True] * bool(warning)


def play_with_echo(rig, delays, *, spontaneous, seed=0, frames=3000):
    """Cell 1 fires by chance, and also one of `delays` frames after each pulse, unless that is None."""
    rng, lit, reports = np.random.default_rng(seed), set(), []
    for index in range(frames):
        reports += rig.play([frame(1) if index in lit or rng.random() < spontaneous else frame()])
        if frames_with(reports[-1:], "sent") and (delay := rng.choice(delays)):
            lit.add(index + delay)
    return len(frames_with(reports, "sent"))


@pytest.mark.parametrize("delays", [[4], [9], [5, 6], [3, 4], [4, 4, 4, None]], ids=str)
def test_a_loop_that_triggers_itself_is_told_the_afterglow_that_stops_it(delays):
    rig = Rig(rt.OnSpike())
    with_echo = play_with_echo(rig, delays, spontaneous=0.01)
    (warning,) = rig.messages("warning")
    afterglow = float(re.search(r"own pulses.*afterglow=([\d.]+)", warning)[1])
    cured = Rig(rt.OnSpike(), limits=rt.LineLimits(afterglow=afterglow))
    assert play_with_echo(cured, delays, spontaneous=0.01) < 45 < with_echo  # 30 come by chance
    assert not cured.messages("warning")


@pytest.mark.parametrize("spontaneous", [0.01, 0.1, 0.5, 0.9, 1])
def test_a_busy_rule_is_no_echo(spontaneous):
    rig = Rig(rt.OnSpike())
    assert play_with_echo(rig, [None], spontaneous=spontaneous) > 10 and not rig.messages("warning")


def test_bursts_of_a_population_are_no_echo():
    """One rule's blanking makes gaps, after which the other sees the rest of a burst."""
    rig, rng, bursting = (
        Rig(rt.OnSpike(), rt.Coincidence(channel=1), ids=range(20)),
        np.random.default_rng(0),
        False,
    )
    for _ in range(5000):
        bursting = rng.random() < (0.8 if bursting else 0.05)
        rig.play([frame(*np.flatnonzero(rng.random(20) < (0.1 if bursting else 0.01)))])
    assert rig.loop.summary().rules[1].outcomes["sent"] > 100 and not rig.messages("warning")


def test_the_advice_covers_blanking_that_is_off():
    rig = Rig(rt.OnSpike(), blanking=False, limits=rt.LineLimits(light=False))
    play_with_echo(rig, [4], spontaneous=0.01)
    assert "light=True and blanking=True" in rig.messages("warning")[0]
