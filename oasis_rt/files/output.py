"""Writing a file so that it appears whole or not at all, and never over another unasked."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_free(path: Path, *, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: give the name of a file")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists: choose another name, or ask to overwrite it")
    if os.name == "nt" and path.exists():
        try:
            path.rename(path)  # fails just when replacing it would, but before any work is done
        except PermissionError as error:
            raise PermissionError(
                f"{path} cannot be replaced while it is open, in this program or another: "
                "close it, or choose another name"
            ) from error


@contextmanager
def new_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a name to write under. The file takes the name `path` if the block succeeds."""
    check_free(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".draft-{secrets.token_hex(4)}{path.suffix}")
    try:
        yield draft
        if not overwrite:
            try:
                os.link(draft, path)  # unlike a rename, it fails if another process has taken the name
                return
            except OSError:  # or else the file system has no links
                check_free(path, overwrite=False)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
