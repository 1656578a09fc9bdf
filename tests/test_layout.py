"""A module's name starts with an underscore exactly when nothing outside its folder uses it."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import oasis_rt
from oasis_rt import dendrite

ROOT = Path(__file__).parents[1]
FOLDERS = {"oasis_rt": (), "hooks": ("oasis_rt",), "firmware_io": ("oasis_rt",)}
SOURCES = {
    (*package, *path.relative_to(ROOT).with_suffix("").parts): path
    for folder, package in FOLDERS.items()
    for path in (ROOT / folder).rglob("*.py")
}
# What users import, or reach through a public name, and the commands, which are found by their names.
USERS_MODULES = {
    *(
        getattr(getattr(package, name), "__module__", "")
        for package in (oasis_rt, dendrite)
        for name in package.__all__
    ),
    *(f"oasis_rt.loop.{name}" for name in ("events", "protocols", "lsl")),
    *(f"oasis_rt.hooks.{name}" for name in ("pycromanager", "pymmcore", "scanimage")),
    *(
        ".".join(name)
        for name, path in SOURCES.items()
        if name[1] == "cli" and "@click." in path.read_text("utf-8")
    ),
}


def importers():
    """For each module and folder, the modules that import it or something in it."""
    found = defaultdict(set)
    for importer, path in SOURCES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                for name in ((*base, *alias.name.split(".")) for alias in node.names):
                    for depth in range(2, len(name) + 1 if name[0] == "oasis_rt" else 0):
                        found[name[:depth]].add(importer)
    return found


def used_from_outside():
    return {
        name for name, users in importers().items() if any(u[: len(name) - 1] != name[:-1] for u in users)
    }


def test_nothing_with_an_underscore_is_imported_from_outside_its_folder():
    assert not [name for name in used_from_outside() if re.match("_[a-z]", name[-1])]


def test_a_module_that_only_its_folder_uses_has_an_underscore():
    plain = {name for name in SOURCES if len(name) > 2 and not any(part[0] == "_" for part in name)}
    inner = {".".join(name) for name in plain - used_from_outside()}
    assert not inner - USERS_MODULES
