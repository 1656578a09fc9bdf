"""Reading TOML strictly, with errors that say where a mistake is and what was probably meant."""

import dataclasses
import difflib
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import UnionType
from typing import Any, get_args

from oasis_rt.files.text import read_lines

Table = dict[str, Any]

_SYNONYMS = {
    "line": "channel", "type": "kind", "k": "at_least", "n": "at_least", "fps": "frame_rate",
    "duration": "width", "target": "threshold", "threshold": "target", "path": "file", "plane": "number",
}  # fmt: skip
_BACKSLASHES = "write a Windows path with / or in 'single quotes'"


def read(path: Path) -> Table:
    lines = read_lines(path)
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = lines[int(number[1]) - 1].strip()[:80] if number else ""
        hint = f"; {_BACKSLASHES}" if "\\" in line else ""
        raise ValueError(f"{path} is not valid TOML: {error}{line and ': '}{line}{hint}") from None


@contextmanager
def inside(place: object) -> Iterator[None]:
    """Put `place` in front of an error. In a file, a wrong type is just another wrong value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def suggest(word: str, choices: Collection[str]) -> str:
    synonym = _SYNONYMS.get(word.lower())
    close = [synonym] if synonym in choices else difflib.get_close_matches(word.lower(), list(choices), 1)
    close = close or [choice for choice in choices if len(word) > 2 and word.lower() in choice]
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def check_keys(table: Table, known: Collection[str], homes: Mapping[str, Collection[str]]) -> None:
    """`homes` gives the keys of the other tables, for a key that has strayed from one of them."""
    for key in table:
        if key not in known:
            home = next((name for name, keys in homes.items() if key in keys), None)
            hint = suggest(key, known)
            if home and _SYNONYMS.get(key) not in known:
                hint = f"it belongs in {home}" + (f"; or {hint}" if hint.endswith("?") else "")
            raise ValueError(f"unknown key {key!r}: {hint}")


def table(parent: Table, key: str) -> Table:
    found = parent.get(key, {})
    if not isinstance(found, dict):
        raise ValueError(f"{key} must be one table, as in [{key}] or {key} = {{ ... }}")
    return found


def tables(parent: Table, key: str) -> list[tuple[str, Table]]:
    """Each table of an array, with a name for it."""
    found = parent.get(key, [])
    if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
        raise ValueError(f"each {key} must begin with [[{key}]], in double brackets")
    return [(f"[[{key}]] {number}", each) for number, each in enumerate(found, 1)]


def take(table: Table, key: str) -> Any:
    if key not in table:
        raise ValueError(f"{key} is missing")
    return table.pop(key)


def keys_of(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def check_fields(kind: Any, table: Table) -> Table:
    """Check that `table` has what the dataclass `kind` requires, and the right flags, texts and numbers."""
    for field in dataclasses.fields(kind):
        if field.name not in table:
            if field.default is field.default_factory is dataclasses.MISSING:
                raise ValueError(f"{field.name} is missing")
            continue
        value = table[field.name]
        allowed = get_args(field.type) if isinstance(field.type, UnionType) else (field.type,)
        if tuple[float, float] in allowed and isinstance(value, list):
            continue  # a pair, which `kind` checks itself
        for wanted, types, words in (
            (bool, (bool,), "true or false"),
            (str, (str,), "a text in quotes"),
            (float, (int, float), "a number"),
        ):
            if wanted in allowed and type(value) not in types:
                raise ValueError(f"{field.name} must be {words}, not {value!r}")
    return table


def path(folder: Path, key: str, value: object) -> Path:
    """A path in a file is relative to that file."""
    if not isinstance(value, str) or not value:
        raise ValueError(f"{key} must be the name of a file, in quotes, not {value!r}")
    if any(character < " " for character in value):
        raise ValueError(f"{key} is {value!r}: {_BACKSLASHES}")
    return folder / Path(value).expanduser()
