"""The headline figures that a run returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


class Summary(Mapping[str, Any]):
    """Headline figures of a run, read as attributes (``summary.gap``) or by key (``summary["gap"]``).

    Units stand in the names. ``dict(summary)`` holds plain Python values only.
    """

    def __init__(self, **figures: Any) -> None:
        self._figures = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in figures.items()
        }

    def __getitem__(self, key: str) -> Any:
        return self._figures[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._figures:
            raise AttributeError(f"This summary has no figure {key!r}.")
        return self._figures[key]

    def __dir__(self) -> list[str]:
        return list(self._figures)

    def __repr__(self) -> str:
        width = max(map(len, self._figures), default=0)
        return "\n".join(f"{key:<{width}}  {_show(value)}" for key, value in self._figures.items())


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_show(item)}" for key, item in value.items()) + "}"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
