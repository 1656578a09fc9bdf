"""Print what pyproject.toml requires, one a line.

requirements.py [--lowest] GROUP...    # each is `build`, `core` or the name of an extra
"""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

SETTINGS = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
GROUPS = SETTINGS["project"]["optional-dependencies"] | {
    "build": SETTINGS["build-system"]["requires"],
    "core": SETTINGS["project"]["dependencies"],
}


def required(groups: list[str]) -> Iterator[str]:
    for requirement in (each for group in groups for each in GROUPS[group]):
        own = re.fullmatch(r"oasis-rt\[(.*)\]", requirement)
        yield from required(own[1].split(",")) if own else [requirement]


if __name__ == "__main__":
    lowest = sys.argv[1] == "--lowest"
    for requirement in required(sys.argv[1 + lowest :]):
        print(requirement.replace(">=", "==") if lowest else requirement)
