"""The time limit of a search, its progress reports, and Ctrl-C. Only this module reads the time, so a test can set it."""

import logging
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pp_mer.common.progress import silent
from pp_mer.common.types import Progress

logger = logging.getLogger(__name__)

# Set while some search catches Ctrl-C. All searches inside it share the event, so one press ends them all.
_ctrl_c: ContextVar[threading.Event | None] = ContextVar("ctrl_c", default=None)


class OutOfTime(Exception):
    """Ends a part of a search whose caller can do without its result."""


class Clock:
    """Counts down from ``limit_s``. After Ctrl-C, no time is left."""

    def __init__(self, limit_s: float = math.inf, report: Progress = silent, stage: str = "Solving") -> None:
        self.limit_s = limit_s
        self.report = report
        self.stage = stage
        self.started = time.monotonic()
        self._pressed = _ctrl_c.get() or threading.Event()

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C was pressed."""
        return self._pressed.is_set()

    @property
    def elapsed_s(self) -> float:
        """The seconds since the start."""
        return time.monotonic() - self.started

    @property
    def left_s(self) -> float:
        """The seconds until the limit."""
        return 0.0 if self.interrupted else max(self.limit_s - self.elapsed_s, 0.0)

    def is_up(self) -> bool:
        """Tell whether no time is left."""
        return self.left_s == 0

    def raise_if_up(self) -> None:
        """End work that is of no use unless it is finished, once no time is left."""
        if self.is_up():
            raise OutOfTime

    def enter_stage(self, name: str) -> None:
        """Name the work that begins, for the log and the progress bar."""
        logger.info("%s", name)
        self.stage = name

    def tell(self) -> None:
        """Report the stage, and the share of the time that is used."""
        self.report(self.stage, min(self.elapsed_s / max(self.limit_s, 1e-9), 1.0))

    def tell_share(self, stage: str, done: float) -> None:
        """Report progress that is not measured in time. A KeyboardInterrupt from the listener counts as Ctrl-C."""
        try:
            self.report(stage, done)
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self._pressed.set()

    def relay(self, stage: str, _: float) -> None:
        """Take the progress report of a part of the search, and pass it on as one of the whole."""
        self.stage = stage
        self.tell()

    def part(self, share: float, less_s: float = 0.0) -> "Clock":
        """Return a clock for a share of the time that is left, once ``less_s`` is set aside."""
        part = Clock(share * max(self.left_s - less_s, 0.0), self.relay, self.stage)
        part._pressed = self._pressed
        return part

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Let a first Ctrl-C end the search with what it has. A second one stops the program."""
        can_catch = (
            threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is not None
        )
        if not can_catch or _ctrl_c.get() is self._pressed:
            yield
            return

        def handle(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self._pressed.set()

        before = signal.signal(signal.SIGINT, handle)
        token = _ctrl_c.set(self._pressed)
        try:
            yield
        finally:
            _ctrl_c.reset(token)
            signal.signal(signal.SIGINT, before)
