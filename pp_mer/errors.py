"""The exceptions that pp_mer raises."""

from pandapower import ppException


class MerError(ppException):
    """Base of every error that pp_mer raises on purpose."""


class InputError(MerError, ValueError):
    """A net, file or argument cannot be used. The message names the place, the cause and the way out."""


class LimitError(InputError):
    """A request is larger than pp_mer's stated limits."""


class SolverError(MerError):
    """A solver is missing, or a model has no solution."""
