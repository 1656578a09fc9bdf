"""Runs the manual's code blocks. support/reader.py says how, and what a page may take as given."""

import os
import shutil
import subprocess
import sys

import pytest

import oasis_rt as rt
from support import reader
from support.manual import PAGES, ROOT, blocks, page_id

GUIDE = ROOT / "docs/guides/first-experiment.md"
WITH_CODE = [
    page for page in PAGES if any(not b.excused and b.language not in reader.SHOWN_ONLY for b in blocks(page))
]


@pytest.fixture
def follow(files, tmp_path):
    """Each page has a folder and a process of its own, so it cannot lean on another."""
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    return lambda page: subprocess.run(
        [sys.executable, "-m", "support.reader", page],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


@pytest.mark.parametrize("page", [page for page in WITH_CODE if page != GUIDE], ids=page_id)
def test_a_pages_code_runs(follow, page):
    done = follow(page)
    assert done.returncode == 0, done.stdout


def test_the_first_experiment_triggers_on_the_chosen_cells(follow, tmp_path):
    done = follow(GUIDE)
    assert done.returncode == 0, done.stdout
    dry_run = rt.open_record(tmp_path / "today/dry-run/run.db")
    assert {cell for trigger in dry_run.triggers for cell in trigger.cells} == {3, 8}
    for name in ("rehearsal/run.db", "live/serve.db", "loop.db"):
        record = rt.open_record(tmp_path / "today" / name)
        assert record.finished and record.n_frames == dry_run.n_frames
    for name in ("survey.html", "dry-run/run.html", "live/serve.html", "live.mat", "loop.html"):
        assert (tmp_path / "today" / name).is_file()


FAULTY_LOOP = """import oasis_rt as rt
with rt.ClosedLoop(rt.Pipeline(frame_rate=30, cell_diameter=12)) as loop:
    loop.on_frame("no frame")"""


@pytest.mark.parametrize(
    ("language", "code", "complaint"),
    [
        ("python", "unknown_name", 'page.md", line 2'),
        ("python", FAULTY_LOOP, "The analysis failed"),
        ("sh", "oasis-rt report absent.db", "absent.db"),
        ("sh", "oasis-rt ttl-test COM4", "the manual's port is COM3"),
        ("toml", "[safty]", "safty"),
        ("", "anything", "name the block's language"),
    ],
    ids=["name", "fault", "file", "port", "table", "language"],
)
def test_a_wrong_example_fails(follow, tmp_path, language, code, complaint):
    (tmp_path / "page.md").write_text(f"```{language}\n{code}\n```\n")
    done = follow(tmp_path / "page.md")
    assert done.returncode != 0 and complaint in done.stdout, done.stdout


def test_only_the_block_after_an_excuse_is_excused(tmp_path):
    (tmp_path / "page.md").write_text(
        "<!-- not run: slow -->\n```sh\na\n```\n\n1. Then\n   ```sh\n   b\n   ```\n"
    )
    assert blocks(tmp_path / "page.md") == [("sh", "a\n", 3, True), ("sh", "b\n", 8, False)]
