import re
from pathlib import Path

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.loop.experiment import Experiment, OutputSettings, load_experiment
from support.rig import LoggingOutput, ScriptedSource, frame

DOC = Path(__file__).resolve().parents[2] / "docs/reference/experiment-file.md"


@pytest.fixture
def load(tmp_path):
    traces = np.random.default_rng(0).random((2, 50))
    rt.Decoder.fit(traces, {"cursor": traces[0]}, frame_rate=30, cells=[1, 2]).save(tmp_path / "decoder.json")

    def load(text, encoding="utf-8"):
        (tmp_path / "experiment.toml").write_bytes(text.encode(encoding))
        return load_experiment(tmp_path / "experiment.toml")

    return load


def test_the_manuals_examples_mean_what_they_say(load, tmp_path):
    first, *others = map(load, re.findall(r"```toml\n(.*?)```", DOC.read_text("utf-8"), re.DOTALL))
    train = rt.Pulse(width=0.005, count=5, period=0.02)
    assert first.rules[0] == rt.OnSpike(name="stimulate", cells=[3, 8], pulse=train, refractory=1, sham=0.5)
    assert first.planes[0].cells == tmp_path / "survey.db"
    assert first.output == OutputSettings(port="COM3")
    assert first.line_limits == {1: rt.LineLimits(max_rate=2, light=False)}
    assert [list(other.planes) for other in others] == [[0, 2], [0]]


def test_the_loop_obeys_the_file(load):
    experiment = load("""
        safety = {max_rate = 1, deadline = 30}
        line = [{channel = 1, refractory = 0, max_rate = 100}]
        decoder = [{file = "decoder.json"}]
        [[rule]]
        kind = "spike"
        refractory = 0
        [[rule]]
        kind = "clamp"
        channel = 1
        decoded = "cursor"
        target = 5
    """)
    with experiment.loop(ScriptedSource()) as loop:
        for _ in range(6):
            loop.on_frame(frame(1))
    assert [rule.outcomes for rule in loop.summary().rules] == [
        {"dry run": 1, "rate limit": 5},
        {"dry run": 2},
    ]


@pytest.mark.parametrize(
    ("asked", "replay", "handling"),
    [("", False, "blanked"), ("", True, "ok"), ("blanking = true", True, "blanked")],
)
def test_a_replay_is_blanked_only_on_request(load, asked, replay, handling):
    experiment = load(f'[safety]\ndeadline = 30\n{asked}\n[[rule]]\nkind = "spike"')
    with experiment.loop(ScriptedSource(), output=LoggingOutput(), replay=replay) as loop:
        assert [loop.on_frame(frame(1)).handling for _ in range(2)] == ["ok", handling]


def test_options_win_over_a_plane_and_a_plane_over_the_shared_settings(load):
    experiment = load("""
        pipeline = {frame_rate = 10, cell_diameter = 8}
        plane = [{number = 0}, {number = 2, cell_diameter = 12}]
    """)
    pipelines = experiment.pipelines(frame_rate=7.5, cell_diameter=None)
    assert {n: (p.frame_rate, p.cell_diameter) for n, p in pipelines.items()} == {0: (7.5, 8), 2: (7.5, 12)}
    with pytest.raises(ValueError, match="give --cell-diameter"):
        Experiment().pipelines(frame_rate=30)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read(load, encoding):
    assert load('[[rule]]\r\nkind = "spike"\r\nname = "5 µJ"\r\n', encoding).rules[0].name == "5 µJ"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnovelty = 1", "it has version 2; update oasis_rt"),
        ("", "it is empty"),
        ("[[rules]]", "unknown key 'rules': did you mean 'rule'?"),
        ("frame_rate = 30", "it belongs in [pipeline]"),
        ("[pipeline]\nframerate = 30", "[pipeline]: unknown key 'framerate': did you mean 'frame_rate'?"),
        ("[pipeline]\ndiameter = 9", "did you mean 'cell_diameter'?"),
        ("[pipeline]\nframe_rate = '30'", "frame_rate must be a number"),
        ("[pipeline]\ndiscover = 'false'", "discover must be true or false"),
        ('[pipeline]\ncells = "C:\\temp\\rois.zip"', "write a Windows path with /"),
        ('[pipeline]\ncells = "C:\\Users"', "write a Windows path with /"),
        ("[pipeline]\nframe_rate = 29,97", "line 2, column 16): frame_rate = 29,97"),
        ("[safety]\nmax_duty = 20", "[safety]: max_duty is a share"),
        ("[safety]\narmed = 'no'", "armed must be true or false"),
        ("[safety]\ndeadline = inf", "deadline must be finite"),
        ("[output]\nport = 3", "port must be a text in quotes"),
        ("[rule]\nkind = 'spike'", "in double brackets"),
        ("[[output]]", "output must be one table"),
        ("[[rule]]\ncells = [1]", "[[rule]] 1: kind is missing"),
        ("[[rule]]\ntype = 'spike'", "did you mean 'kind'?"),
        ("[[rule]]\nkind = 'OnSpike'", "did you mean 'spike'?"),
        ("[[rule]]\nkind = 'custom'", "use ClosedLoop from Python"),
        ("rule = [{kind = 'spike'}, {kind = 'spike', line = 1}]", "[[rule]] 2: unknown key 'line'"),
        ("rule = [{kind = 'spike', line = 1}]", "did you mean 'channel'?"),
        ("rule = [{kind = 'spike', width = 0.01}]", "it belongs in a rule's pulse"),
        ("rule = [{kind = 'spike', pulse = 0.01}]", "pulse = { ... }"),
        ("rule = [{kind = 'spike', pulse = {widht = 1}}]", "did you mean 'width'?"),
        ("rule = [{kind = 'spike', cells = 3}]", "cells must be a list"),
        ("rule = [{kind = 'spike', plane = 1}]", "watches plane 1"),
        ("rule = [{kind = 'ensemble', cells = [1]}]", "threshold is missing"),
        ("rule = [{kind = 'clamp', cells = [1], threshold = 1}]", "did you mean 'target'?"),
        ("rule = [{kind='clamp', decoded='x', target=1}]\ndecoder = [{file='decoder.json'}]", "['cursor']"),
        ("line = [{max_rate = 1}]", "[[line]] 1: channel is missing"),
        ("plane = [{number = 1}, {number = 1}]", "number = 1 is given twice"),
        ("pipeline = {cells = 'a.db'}\nplane = [{number = 0}, {number = 1}]", "each plane has its own cells"),
        ("[lsl]", "there is no [[decoder]]"),
    ],
)  # fmt: skip
def test_a_mistake_is_named_with_its_place(load, text, message):
    with pytest.raises(ValueError, match=f"experiment.toml.*{re.escape(message)}"):
        load(text)
