"""Movable energy resources for pandapower nets.

The names in ``__all__`` and in ``pp_mer.networks`` are the public surface. All other modules are private.
``__init__.pyi`` lists the names. Each loads when it is first used, so that importing pp_mer costs little.
"""

from collections.abc import Callable
from typing import Any

from pp_mer.common import startup as _startup

_startup.exit_on_interrupt()
_startup.ensure_numba_cache()

import lazy_loader  # noqa: E402
from pandapower import pandapowerNet  # noqa: E402

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"


def _as_method(name: str) -> Callable[..., Any]:
    """Wrap a public function as a method of the net, without loading it yet."""

    def method(net: pandapowerNet, *args: Any, **options: Any) -> Any:
        return __getattr__(name)(net, *args, **options)

    method.__name__ = name
    method.__doc__ = f"Call :func:`pp_mer.{name}` on this net."
    return method


for _name in __all__:
    if _name.startswith("run_"):
        setattr(pandapowerNet, _name, _as_method(_name))
