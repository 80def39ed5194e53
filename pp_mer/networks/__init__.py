"""The bundled cases. In the published ones, a bus's index is its node number and a line's its branch number."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

NET_NAMES = tuple(name for name in __all__ if name != "town_layers")  # those that return a net
