"""``--flood``, which several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pp_mer.common.types import Net
from pp_mer.errors import InputError

FloodFile = Annotated[Path | None, Option(help="The depth of water above the ground: a raster, or polygons.")]
FloodUnit = Annotated[str | None, Option(help="The unit of its depths: m, ft, cm or mm. By default the file's, or m.")]


def load_flood(net: Net, file: Path | None, unit: str | None) -> None:
    """Put the user's flood on a net that already has its roads."""
    if file is None:
        if unit is not None:
            raise InputError("--flood-unit is the unit of --flood. Give that too.")
        return
    from pp_mer.io.floods import attach_flood  # the GIS libraries are slow to load, and most runs have no flood

    attach_flood(net, file, unit=unit)
