"""Windows neither deletes nor replaces a file that is open."""

import numpy as np
import pytest
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt.cli.main import main
from support.far_end import wait_for
from support.rig import ScriptedSource, frame


def recording(path, n_frames, **settings):
    loop = rt.ClosedLoop(ScriptedSource(), record=path, **settings)
    for _ in range(n_frames):
        loop.on_frame(frame(1))
    return loop


def test_a_record_that_is_being_written_can_be_exported_but_not_replaced(tmp_path):
    path = tmp_path / "run.db"
    with recording(path, 5) as loop:
        wait_for(lambda: rt.open_record(path).n_frames == 5)
        rt.export_record(rt.open_record(path), tmp_path / "early.npz")
        rt.write_report(path, tmp_path / "early.html")
        with pytest.raises(PermissionError, match="cannot be replaced while it is open"):
            recording(path, 1, overwrite=True)
        loop.on_frame(frame(1))
    record = rt.open_record(path)
    assert record.finished and record.n_frames == 6
    assert sorted(each.name for each in tmp_path.iterdir()) == ["early.html", "early.npz", "run.db"]


def test_a_record_that_has_been_read_can_be_replaced(tmp_path):
    recording(tmp_path / "run.db", 5).close()
    record = rt.open_record(tmp_path / "run.db")
    assert record.traces([1]).fired.sum() == 5
    recording(tmp_path / "run.db", 2, overwrite=True).close()
    assert rt.open_record(tmp_path / "run.db").n_frames == 2


def test_an_export_that_is_open_elsewhere_is_named_and_kept(tmp_path):
    recording(tmp_path / "run.db", 5).close()
    np.savez(target := tmp_path / "run.npz", mine=[7])
    with target.open("rb"):
        result = CliRunner().invoke(main, ["export", str(tmp_path / "run.db"), str(target), "--overwrite"])
    assert result.exit_code == 1 and "run.npz cannot be replaced while it is open" in result.stderr
    with np.load(target) as kept:
        assert kept["mine"] == 7
