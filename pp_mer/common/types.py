"""Type aliases."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Net: TypeAlias = Any  # a pandapowerNet, whose tables are dynamic attributes
PathLike: TypeAlias = str | os.PathLike[str]
Progress: TypeAlias = Callable[[str, float], None]  # what is going on, and the share of it that is done
