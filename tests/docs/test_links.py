import re

import pytest

import oasis_rt as rt
from oasis_rt.cli.main import COMMANDS, main
from support.manual import PAGES, ROOT, anchors, links, page_id, prose

SOURCES = ("oasis_rt", "hooks", "firmware_io", "tests", "benchmarks")
SUFFIXES = {".py", ".pyx", ".pxi", ".m", ".ino", ".h", ".js", ".html"}


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_to_files_and_headings(page):
    broken = [
        f"{path}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert not set(others) - {path for path, _ in links(readme)}


def test_pages_that_the_source_names_exist():
    files = [path for folder in SOURCES for path in (ROOT / folder).rglob("*") if path.suffix in SUFFIXES]
    named = {name for path in files for name in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text("utf-8"))}
    assert named and not [name for name in named if not (ROOT / name).exists()]


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_files_and_options_that_a_page_names_exist(page):
    code = " ".join(re.findall(r"`([^`]*)`", prose(page)))
    paths = re.findall(rf"(?<![\w/])(?:{'|'.join(SOURCES)})/[\w/.]*", code)
    assert not [path for path in paths if not (ROOT / path).exists()]

    commands = [main, *(main.get_command(None, name) for name in COMMANDS)]
    known = {name for command in commands for option in command.params for name in option.opts}
    known |= {name for command in commands for option in command.params for name in option.secondary_opts}
    ours = " ".join(re.findall(r"`((?:oasis-rt |--)[^`]*)`", prose(page)))
    assert not set(re.findall(r"--[a-z][a-z-]*", ours)) - known - {"--help"}


def test_the_reference_lists_every_public_name_and_command():
    names = prose(ROOT / "docs/reference/python.md")
    assert not [name for name in rt.__all__ if name != "__version__" and f"`{name}`" not in names]
    commands = prose(ROOT / "docs/reference/commands.md")
    assert not [name for name in COMMANDS if f"`{name}`" not in commands]


def test_only_contributors_are_told_of_data_that_users_lack():
    telling = [page.name for page in PAGES if re.search(r"shared/|\.\./shared", page.read_text("utf-8"))]
    assert telling == ["contributing.md"]
