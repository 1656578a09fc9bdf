"""The loop around the real pipeline, record and serial driver."""

import numpy as np

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.firmware_io import open_output
from support.bci import decode_held_out
from support.far_end import FarEnd
from support.rig import PATIENT_LIMITS


def test_frames_in_and_pulses_out_with_default_settings(tmp_path):
    movie, pipeline = (
        Simulation(n_frames=600, shape=(64, 80)).array(),
        rt.Pipeline(frame_rate=30, cell_diameter=10),
    )
    original = movie.copy()
    with FarEnd() as far:
        output = open_output(far.port, device="byte")
        settings = {"output": output, "record": tmp_path / "run.db", "limits": PATIENT_LIMITS}
        with rt.ClosedLoop(pipeline, rules=[rt.OnSpike(channel=0)], **settings) as loop:
            for frame in movie:
                loop.on_frame(frame)
    record = rt.open_record(tmp_path / "run.db")
    sent = sum(trigger.sent for trigger in record.triggers)
    assert record.n_frames == len(movie) and loop.fault is None
    assert len(far.rises(line=0)) == sent > 0 and far.data[-1] == 0
    assert len(record.pulses) == sent and np.all(record.pulses["width"][:-1] >= 0.005)
    assert loop.summary().handling["blanked"] <= 5 * sent
    np.testing.assert_array_equal(movie, original)


def test_a_frame_of_the_wrong_shape_disarms_and_later_frames_are_analysed():
    movie = Simulation(n_frames=3, shape=(32, 48))
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10, cells=movie.cells)
    with rt.ClosedLoop(pipeline, rules=[rt.OnSpike(cells=[0])]) as loop:
        reports = [loop.on_frame(frame) for frame in (None, movie[0], movie[1].T, movie[2])]
    assert [(r.index, r.handling) for r in reports] == list(enumerate(["failed", "ok", "failed", "ok"]))
    assert [notice.kind for notice in loop.notices] == ["started", "disarmed", "fault"]


def test_a_variable_is_decoded_live_from_frames_that_the_fit_never_saw(tmp_path):
    decoded, truth = decode_held_out(tmp_path, training=1500, testing=600, seed=0)
    assert len(truth) > 500 and np.corrcoef(decoded, truth)[0, 1] > 0.7
