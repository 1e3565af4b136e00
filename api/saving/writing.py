"""Writing files whole or not at all, over earlier ones only if asked, and with text as text."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from recoverycycle.data.errors import InputError


class CannotWrite(InputError, OSError):
    """The disk is full, or the place is closed. Any earlier file is as it was."""


def check_writable(paths: Sequence[Path], overwrite: bool) -> None:
    """Fail now, and not after the work is done."""
    for path in paths:
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Give the name of a file to write.")
            if path.exists() and not overwrite:
                raise InputError(
                    f"{path} exists. Write somewhere else, or allow it with overwrite "
                    "(--overwrite)."
                )
            path.parent.mkdir(parents=True, exist_ok=True)
            # On Windows, tempfile tries again without end in a folder that denies writing.
            probe = path.with_name(f".{secrets.token_hex(6)}")
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise CannotWrite(
                f"Cannot write in {path.parent}: {error.strerror}. Choose another place."
            ) from None


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary path that becomes `path` once it is written in full."""
    check_writable([path], overwrite)
    target = Path(os.path.realpath(path))  # a link stays a link
    temporary = target.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        if target.exists():  # before anything is in it, since others may not be allowed to read it
            temporary.touch(0o600)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise CannotWrite(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place."
        ) from None
    finally:
        temporary.unlink(missing_ok=True)


def write(content: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Text as it is, a dict as JSON, a table as CSV, and a figure as an image."""
    if isinstance(content, dict):
        content = json.dumps(content, indent=2) + "\n"
    with replacing(Path(path).expanduser(), overwrite) as temporary:
        if isinstance(content, str):
            temporary.write_text(content, encoding="utf-8")
        elif hasattr(content, "savefig"):
            content.savefig(temporary, dpi=120)
        else:
            _for_spreadsheets(content).to_csv(temporary, index=False)


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first."""
    risky = (
        isinstance(cell, str)
        and len(cell) > 1
        and not re.fullmatch(r"-\d+([.,]\d+)?", cell, re.ASCII)
        and (cell[0] in "\t\r" or cell.lstrip()[:1] in tuple("=+-@"))
    )
    return "'" + cell if risky else cell


def _for_spreadsheets(table: Any) -> Any:
    safe = table.copy()
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_as_text)
    return safe.rename(columns=_as_text)
