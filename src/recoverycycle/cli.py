"""The `recoverycycle` program: sets up the process, then runs a command."""

import gc
import os
import sys
import warnings

from recoverycycle.api.cli import app
from recoverycycle.api.cli.console import BAD_INPUT, say
from recoverycycle.data.errors import InputError


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing|PyTensor could not link")
    warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", error=True)
    # Imports and compiling make millions of lasting objects, which take seconds to search.
    gc.set_threshold(500_000, 50, 50)
    try:
        app()
    except InputError as error:
        say(f"Error: {error}", error=True)
        sys.exit(BAD_INPUT)
    finally:
        gc.freeze()
