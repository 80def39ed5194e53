from .generated import town as town
from .generated import town_layers as town_layers
from .investment import investment33 as investment33
from .investment import investment53 as investment53
from .planning import case33 as case33
from .planning import case123 as case123
from .restoration import restoration33 as restoration33

NET_NAMES: tuple[str, ...]
