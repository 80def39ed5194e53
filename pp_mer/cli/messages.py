"""What a command says on standard error, and the status that it ends with."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import typer

from pp_mer.common.files import noting_inputs
from pp_mer.common.startup import BAD_INPUT, INTERRUPTED, INTERRUPTED_TEXT
from pp_mer.errors import MerError

_NOISY_LIBRARIES = ("pandapower", "pyomo", "matplotlib")


class _StderrHandler(logging.Handler):
    """Print warnings as they are, and lesser records after the seconds since the command began."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._started = time.time()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self.format(record)
            if record.levelno < logging.WARNING:
                line = f"{record.created - self._started:6.1f} s  {line}"
            # While the progress bar shows, Rich swaps sys.stderr for a stream that prints above the bar.
            # A StreamHandler would keep the old stream and write through the bar.
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
        except Exception:  # as in logging's own handlers: a record that cannot be shown must not end the run
            self.handleError(record)


@contextmanager
def _log_level(name: str, level: int) -> Iterator[None]:
    logger = logging.getLogger(name)
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)


@contextmanager
def _own_log_only(verbose: bool) -> Iterator[None]:
    """Show pp_mer's log, and silence the libraries' logs and warnings, on which a user cannot act."""
    logger = logging.getLogger("pp_mer")
    handler = _StderrHandler(logging.INFO if verbose else logging.WARNING)
    with ExitStack() as stack:
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        if verbose:
            stack.enter_context(_log_level("pp_mer", logging.INFO))
        for library in _NOISY_LIBRARIES:
            stack.enter_context(_log_level(library, logging.CRITICAL))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield


def _is_interrupt(error: BaseException | None) -> bool:
    """Tell whether Ctrl-C is behind an error. A library that is loading may wrap it in one of its own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None


@contextmanager
def messages(verbose: bool) -> Iterator[None]:
    """Show pp_mer's warnings (if ``verbose``, its INFO records too), and end bad input with a message and status 2."""
    if hasattr(sys.stdout, "reconfigure"):
        # A bus's name may have letters that the terminal's code page lacks.
        sys.stdout.reconfigure(errors="replace")
    try:
        with _own_log_only(verbose), noting_inputs():
            yield
    except typer.Exit:
        raise
    except (MerError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from error
    except (KeyboardInterrupt, Exception) as error:
        if not _is_interrupt(error):
            raise
        typer.echo(INTERRUPTED_TEXT, err=True)
        raise typer.Exit(INTERRUPTED) from error
