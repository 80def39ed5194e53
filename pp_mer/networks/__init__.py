"""The bundled cases. In the published ones, a bus's index is its node number and a line's its branch number."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pp_mer.networks.generated import town as town
    from pp_mer.networks.generated import town_layers as town_layers
    from pp_mer.networks.investment import investment33 as investment33
    from pp_mer.networks.investment import investment53 as investment53
    from pp_mer.networks.planning import case33 as case33
    from pp_mer.networks.planning import case123 as case123
    from pp_mer.networks.restoration import restoration33 as restoration33

NET_NAMES = {"case33": "planning", "case123": "planning", "restoration33": "restoration"}
NET_NAMES |= {"investment33": "investment", "investment53": "investment", "town": "generated"}
_MODULE_OF = NET_NAMES | {"town_layers": "generated"}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pp_mer.networks' has no attribute {name!r}")
    return getattr(import_module(f"pp_mer.networks.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
