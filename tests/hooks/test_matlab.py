"""The real .m files in GNU Octave, against the real server."""

import json
import re
import runpy
import signal
import socket
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import oasis_rt as rt
from oasis_rt.files.recorder import Recorder
from oasis_rt.hooks.scanimage import Server
from support import needs
from support.bridge import Octave, serve_command, serving
from support.far_end import FarEnd, wait_for
from support.hooked import EXAMPLES, noise, patient_loops

MOVIE = noise(24, dtype=np.int16)


@pytest.fixture(scope="module")
def running_octave():
    octave = Octave()
    yield octave
    octave.close()


@pytest.fixture
def octave(running_octave, tmp_path):
    running_octave.microscope(MOVIE, tmp_path / "movie")
    return running_octave


@pytest.fixture
def dead_port():
    """A port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def register(port, *arguments):
    return f"oasis_rt_register(hSI, {', '.join(map(repr, ['Port', port, *arguments]))});"


def stopped(watched, times=1):
    wait_for(lambda: watched.states.count("stopped") >= times)


def test_a_grab_arrives_upright_and_exact(octave):
    with serving() as watched:
        assert octave(f"{register(watched.port)} hSI.run('grab', 24)") == ""
        stopped(watched)
    assert_array_equal(watched.frames[0], MOVIE)
    assert watched.frames[0][0].dtype == np.int16
    assert [report.frame_number for report in watched.reports] == list(range(24))
    assert watched.states == ["started", "stopped"] and watched.warnings == ""


@pytest.mark.parametrize("version", ["5.1", "5.5", "2020"])
def test_planes_are_told_apart_and_flyback_is_no_loss(octave, tmp_path, version):
    octave.microscope(MOVIE, tmp_path / "movie", version=version)
    with serving(planes=3, frame_rate=6) as watched:
        octave(f"{register(watched.port)} hSI.averaging = 2; hSI.stack([30 10 20], 2); hSI.run('grab', 20)")
        stopped(watched)
    assert_array_equal(watched.frames, [MOVIE[plane:20:5] for plane in range(3)])
    assert [report.frame_number for report in watched.reports] == [n // 3 for n in range(12)]
    assert watched.warnings == ""  # so the rate was that of the volumes, and nothing was lost


def test_a_frames_depth_wins_over_the_count(octave):
    with serving(planes=2, frame_rate=10) as watched:
        octave(f"{register(watched.port)} hSI.stack([0 5], 1); hSI.first_slot = 1; hSI.run('grab', 9)")
        stopped(watched)
    assert_array_equal(watched.frames, [MOVIE[2:9:3], MOVIE[0:9:3]])
    assert watched.warnings == ""


def test_of_several_frames_in_a_slice_the_first_is_sent(octave):
    with serving(planes=2, frame_rate=6) as watched:
        octave(f"{register(watched.port)} hSI.stack([0 0 5 5], 1); hSI.run('grab', 10)")
        stopped(watched)
    assert_array_equal(watched.frames, [MOVIE[[0, 5]], MOVIE[[2, 7]]])
    assert watched.warnings == ""


@pytest.mark.parametrize(
    ("arguments", "expected", "warning"),
    [
        (["Channel", 3], MOVIE[:3] + 200, ""),
        (["Channel", 2, "Roi", 2], MOVIE[:3, :6, :10] + 100, ""),
        ([], MOVIE[:3] + 100, "of several channels, 2 is sent"),
        (["Channel", 1], [], "channel 1 is not displayed"),
        (["Roi", 3], [], "without an ROI 3"),
    ],
)
def test_channel_and_roi_are_chosen_by_number(octave, arguments, expected, warning):
    with serving() as watched:
        printed = octave(f"{register(watched.port, *arguments)} hSI.channels = [2 3]; hSI.run('grab', 3)")
        stopped(watched)
    assert_array_equal(watched.frames[0], expected)
    assert printed.count("warning") == bool(warning) and warning in printed and warning in watched.warnings


def test_lost_frames_are_a_gap_but_the_next_acquisition_of_a_loop_is_not(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('loop'); hSI.scan(2); hSI.lose(4); hSI.scan(1)")
        octave("hSI.next_acquisition(); hSI.scan(2); hSI.fire('acqAbort'); hSI.run('grab', 1)")
        stopped(watched, 2)
    assert [report.dropped_before for report in watched.reports] == [0, 0, 4, 0, 0, 0]
    assert [report.acquisition for report in watched.reports] == [0, 0, 0, 1, 1, 2]
    assert_array_equal(watched.frames[0], MOVIE[[0, 1, 6, 7, 8, 0]])


@pytest.mark.parametrize("focus", [False, True])
def test_focus_is_analysed_only_if_asked_for_and_a_cancelled_start_is_harmless(octave, focus):
    with serving(focus=focus) as watched:
        octave(f"{register(watched.port)} hSI.run('focus', 4); hSI.fire('focusStart'); hSI.run('grab', 2)")
        stopped(watched, 1 + focus)
    assert len(watched.reports) == 4 * focus + 2
    assert ("Focus is not analysed" in watched.warnings) != focus


def test_a_slow_stack_is_not_analysed(octave):
    with serving() as watched:
        octave("hSI.stack([0 5], 0); hSI.hStackManager.isFastZ = false; hSI.hStackManager.isSlowZ = true")
        octave(f"{register(watched.port)} hSI.run('grab', 4)")
        wait_for(lambda: "slow stack" in watched.warnings)
    assert not watched.reports


def test_a_frame_from_scanimages_own_queue_fires_nothing(octave):
    with serving(deadline=20) as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.remaining = 900; hSI.scan(1)")
        octave("hSI.remaining = 0; hSI.scan(1); hSI.finish()")
        stopped(watched)
    assert watched.reports[0].age >= 30
    assert [any(trigger.sent for trigger in report.triggers) for report in watched.reports] == [False, True]


def test_without_a_server_it_warns_once_and_scanning_goes_on(octave, dead_port):
    assert "run oasis-rt serve" in octave(register(dead_port))
    assert octave("hSI.run('grab', 10)").count("warning") == 1
    with pytest.raises(RuntimeError, match="could not disarm: no server answers"):
        octave("oasis_rt_scanimage('disarm')")


def keep_scanning(octave, until):
    return wait_for(lambda: octave("hSI.scan(1); pause(0.03)") is not None and until())


def test_it_finds_a_restarted_server_during_an_acquisition(octave):
    with serving() as first:
        octave(f"{register(first.port)} hSI.start('grab'); hSI.scan(3)")
        wait_for(lambda: len(first.reports) == 3)
    with serving(port=first.port) as second:
        keep_scanning(octave, lambda: len(second.reports) >= 2)
    assert second.reports[0].frame_number >= 3
    assert_array_equal(second.frames[0][0], MOVIE[second.reports[0].frame_number % 24])


def test_on_windows_it_reconnects_through_a_probe_that_cannot_wait(octave, tmp_path):
    if not octave.numbers("usejava('jvm')")[0]:
        needs.missing("needs Java in Octave")
    (tmp_path / "ispc.m").write_text("function answer = ispc()\nanswer = true;\nend\n")
    with serving() as first:
        octave(f"{register(first.port)} hSI.start('grab'); hSI.scan(1); addpath('{tmp_path}')")
    try:
        with serving(port=first.port) as second:
            keep_scanning(octave, lambda: second.reports)
    finally:
        octave(f"rmpath('{tmp_path}')")
    assert second.warnings == ""  # the probe's empty connection is no bad message


def test_a_frozen_server_never_holds_up_scanimage(octave, tmp_path):
    """These frames are far more than the system's buffers hold: a write that waited would never end."""
    octave.microscope(noise(2, (512, 500), np.int16), tmp_path / "movie")
    record = tmp_path / "serve.db"

    def newest():
        return rt.open_record(record).frames["frame_number"].max(initial=0)

    with serve_command("--out", tmp_path, "--once") as server:
        octave(f"{register(server.port)} hSI.start('grab')")
        keep_scanning(octave, lambda: record.exists() and newest())
        server.send_signal(signal.SIGSTOP)
        assert "the server fell behind" in octave("hSI.scan(50)")
        scanned = octave.numbers("hSI.number")[0]
        server.send_signal(signal.SIGCONT)
        keep_scanning(octave, lambda: newest() > scanned)
        octave("hSI.finish()")
        printed = json.loads(server.communicate(timeout=60)[0])
    assert printed["fault"] is None and re.search("fell behind|was lost", str(printed["warnings"]))


def test_the_token_is_checked(octave):
    with serving(token="sésame") as watched:
        assert "needs a token" in octave(register(watched.port))
        assert "token is wrong" in octave(f"{register(watched.port, 'Token', 'other')} hSI.run('grab', 5)")
        assert octave(f"{register(watched.port, 'Token', 'sésame')} hSI.run('grab', 2)") == ""
        stopped(watched)
    assert len(watched.reports) == 2


def test_matlab_disarms_and_arms(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); oasis_rt_scanimage('disarm'); hSI.scan(1)")
        octave("oasis_rt_scanimage('arm'); hSI.scan(1); hSI.finish()")
        stopped(watched)
    assert [report.triggers[0].outcome for report in watched.reports] == ["disarmed", "sent"]


def test_matlab_marks_and_switches(octave, tmp_path):
    with serving() as watched:
        watched.loop.attach(Recorder(tmp_path / "run.db"))
        octave(f"{register(watched.port)} oasis_rt_scanimage('mark', 'trial', int8(7)); hSI.start('grab')")
        for count, state in enumerate(("off", "on"), 1):
            octave(f"oasis_rt_scanimage('{state}', 'spike'); hSI.scan(1)")
            wait_for(lambda: len(watched.reports) == count)  # noqa: B023
        assert octave("oasis_rt_scanimage('mark', 'récompense'); hSI.finish()") == ""
        stopped(watched)
    assert [report.triggers[0].outcome for report in watched.reports] == ["switched off", "sent"]
    first, last = rt.open_record(tmp_path / "run.db").marks()
    assert (first.name, first.value, first.frame, last.name, last.frame) == ("trial", 7, 0, "récompense", 2)
    assert "the mark 'lick' is not recorded" in octave("oasis_rt_scanimage('mark', 'lick')")
    with pytest.raises(RuntimeError, match="could not switch off"):
        octave("oasis_rt_scanimage('off', 'spike')")
    for words in ("'mark'", "'mark', ''", "'mark', 3", "'mark', 'a', [1, 2]", "'off'", "'arm', 1", "'go on'"):
        with pytest.raises(RuntimeError, match=r"oasis_rt: (the commands are|a name must|a mark's value)"):
            octave(f"oasis_rt_scanimage({words})")


def test_a_disarm_that_is_not_confirmed_raises_an_error(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.scan(1)")
        wait_for(lambda: watched.pulses)
        watched.output.fault = "unplugged"
        with pytest.raises(RuntimeError, match=r"could not disarm.*Line 0 may still be high"):
            octave("oasis_rt_scanimage('disarm')")


@pytest.mark.parametrize("write", [1, 2], ids=["START", "FRAME"])
def test_an_abort_during_a_write_ends_the_acquisition_once(octave, write):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab')")
        octave.during_write("hSI.finish()", number=write)
        assert octave("hSI.scan(1); hSI.run('grab', 2)") == ""
        stopped(watched, 2)
    assert watched.states == ["started", "stopped"] * 2 and watched.warnings == ""
    assert [report.frame_number for report in watched.reports] == [0, 0, 1]


def test_a_start_during_a_write_is_not_forgotten(octave):
    with serving(focus=False) as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.scan(1)")
        octave.during_write("hSI.finish(); hSI.start('focus'); hSI.acqState = 'unknown';")
        octave("hSI.scan(3); hSI.fire('acqAbort'); hSI.run('grab', 1)")
        stopped(watched, 2)
    assert [report.frame_number for report in watched.reports] == [0, 1, 0]
    assert "Focus is not analysed" in watched.warnings


def test_a_frame_during_a_write_is_a_gap_that_is_reported(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab')")
        octave.during_write("hSI.scan(1)")
        assert "came during a write" in octave("hSI.scan(2); hSI.finish()")
        stopped(watched)
    assert_array_equal(watched.frames[0], MOVIE[[0, 2]])
    assert watched.states == ["started", "stopped"] and "came during a write" in watched.warnings


def test_a_disarm_during_a_write_does_not_wait_for_it(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.scan(1)")
        octave.during_write("oasis_rt_scanimage('disarm'); disp('low')")
        assert octave("hSI.scan(1); disp('written'); hSI.scan(1); hSI.finish()").split() == ["low", "written"]
        stopped(watched)
    assert len(watched.reports) == 3 and watched.reports[2].triggers[0].outcome == "disarmed"


def test_an_arm_is_not_tried_again_after_a_disarm_during_its_write(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.scan(1)")
        wait_for(lambda: watched.pulses)
        watched.output.fault = "unplugged"  # so that the server refuses the disarm, and hangs up
        octave.during_write("try, oasis_rt_scanimage('disarm'); end")
        with pytest.raises(RuntimeError, match="has disarmed meanwhile"):
            octave("oasis_rt_scanimage('arm')")


def test_unregistering_during_a_write_ends_the_acquisition(octave):
    with serving() as watched:
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.scan(1)")
        octave.during_write("oasis_rt_register(hSI, 'off')")
        octave("hSI.scan(2)")
        stopped(watched)
    assert len(watched.reports) == 2 and watched.warnings == ""


@pytest.mark.parametrize("setting", ["mdfData.maxDisplayRate", "maxDisplayRate"])
@pytest.mark.parametrize(("limit", "withholds"), [(20, True), (30, True), (300, False)])
def test_a_galvo_scan_beyond_the_display_rate_is_reported(octave, setting, limit, withholds):
    with serving() as watched:
        printed = octave(f"{register(watched.port)} hSI.hScan2D.{setting} = {limit}; hSI.run('grab', 3)")
        stopped(watched)
    assert printed.count("maxDisplayRate") == watched.warnings.count("maxDisplayRate") == withholds
    assert len(watched.reports) == 3


def test_other_functions_on_each_frame_are_named(octave):
    others = (
        "'EventName', {'frameAcquired', 'frameAcquired', 'acqDone'}, 'UserFcnName', {'slow', 'off', 'rare'}, "
        "'Enable', {true, false, true}, 'Arguments', {{}}"
    )
    octave(f"hSI.hUserFunctions.userFunctionsCfg = struct({others})")
    with serving() as watched:
        assert octave(register(watched.port)).endswith("delay its triggers: slow\n")


def test_no_mistake_raises_an_error_in_scanimage(octave):
    with serving() as watched:
        assert "CHANEL" in octave(f"{register(watched.port, 'Chanel', 2)} hSI.run('grab', 2)").upper()
        octave(f"{register(watched.port)} hSI.start('grab'); hSI.hDisplay = struct()")
        assert octave("hSI.fire('frameAcquired'); hSI.fire('frameAcquired')").count("warning") == 1
        wait_for(lambda: "ScanImage: frames are not sent" in watched.warnings)


def test_registering_keeps_other_functions_and_is_undone(octave, dead_port):
    names = "disp(strjoin({hSI.hUserFunctions.userFunctionsCfg.UserFcnName}))"
    other = "struct('EventName', 'acqDone', 'UserFcnName', 'mine', 'Arguments', {{}}, 'Enable', true)"
    octave(f"hSI.hUserFunctions.userFunctionsCfg = {other}; {register(dead_port) * 2}")
    assert octave(names).split() == ["oasis_rt_scanimage"] * 7 + ["mine"]
    assert octave(f"oasis_rt_register(hSI, 'off'); {names}").split() == ["mine"]


def test_the_example_finds_cells_and_sends_pulses(octave, lively, tmp_path):
    octave.microscope(lively, tmp_path / "movie")
    example = runpy.run_path(EXAMPLES / "with_scanimage.py")["close_the_loop"]
    with FarEnd() as far, Server(port=0) as server, patient_loops():
        thread = threading.Thread(target=example, args=(server, far.port, "byte", tmp_path))
        thread.start()
        octave(f"{register(server.port)} hSI.paced = true; hSI.run('grab', 150)")
        thread.join(60)
    record = rt.open_record(tmp_path / "run.db")
    assert record.n_frames == 150 and record.frame_rate == 30 and record.frame_shape == (48, 64)
    assert len(far.rises()) == sum(trigger.sent for trigger in record.triggers) > 0
    assert "fault" not in [notice.kind for notice in record.notices]
