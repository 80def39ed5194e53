"""What must happen before pandapower loads: a quiet end on Ctrl-C, and a folder for numba's cache."""

import atexit
import logging
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from typing import Any

BAD_INPUT = 2
INTERRUPTED = 130  # the shell's convention: 128 plus the number of SIGINT
INTERRUPTED_TEXT = "Interrupted. No results were written."
logger = logging.getLogger(__name__)


def _is_command() -> bool:
    """Tell whether this process is ``pp-mer`` or ``python -m pp_mer``, and not a program that imports pp_mer."""
    if not 0 < len(sys.argv) < len(sys.orig_argv):
        return False
    program = Path(sys.orig_argv[-len(sys.argv)])  # the script or module, which stands before its own arguments
    return program.name in ("pp-mer", "pp-mer.exe", "pp_mer")


def _exit_at_once(*_: Any) -> None:
    # An exception would not do: libraries that are loading catch it, or turn it into an ImportError.
    os.write(2, f"{INTERRUPTED_TEXT}\n".encode())
    os._exit(INTERRUPTED)


def exit_on_interrupt() -> None:
    """Let Ctrl-C end the command without a traceback while its libraries load. A user's program is left alone."""
    if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_at_once)


def raise_on_interrupt() -> None:
    """Undo :func:`exit_on_interrupt`, so that a search can catch Ctrl-C and return its best plan."""
    if signal.getsignal(signal.SIGINT) is _exit_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _numba_can_cache() -> bool:
    import numba

    try:
        numba.njit(cache=True)(_numba_can_cache)  # this only looks for a folder; nothing is compiled
    except RuntimeError:
        return False
    return True


def ensure_numba_cache() -> None:
    """Give numba a temporary folder if it can write nowhere else, since ``cache=True`` raises without one."""
    import numba

    if _numba_can_cache():
        return
    way_out = "Set NUMBA_CACHE_DIR to a folder that may be written to."
    try:
        # A new folder each time: numba runs what it finds there, so others must not be able to prepare it.
        folder = tempfile.mkdtemp(prefix="pp_mer-numba-")
    except OSError as error:
        problem = f"pp_mer has no folder for its compiled code, not even a temporary one. {way_out}"
        if not _is_command():
            raise ImportError(problem) from error
        print(f"Error: {problem}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = folder  # worker processes inherit it
    numba.config.reload_config()
    logger.warning("Compiled code cannot be kept, so every run compiles it again, which can take minutes. %s", way_out)
