"""The voltages of a bus's nodes, as phase voltages and as symmetrical components."""

from collections.abc import Mapping
from enum import Enum

import numpy as np

from pp_mer.common.types import Array

SQRT3 = float(np.sqrt(3))
TURN = complex(np.exp(2j * np.pi / 3))
NEUTRAL_NODE = 4
LIVE_ABOVE_PU = 0.5  # a conductor that floats beside live ones picks up less


class LoadConnection(Enum):
    """How the loads of a voltage level are fed."""

    WYE = "between a phase and the neutral"
    DELTA = "between two phases, since there is no neutral"
    SPLIT = "from the two halves of a centre-tapped winding"


def _sequences(volts: Mapping[int, complex]) -> tuple[complex, complex]:
    a, b, c = (volts.get(node, 0j) for node in (1, 2, 3))
    return (a + TURN * b + TURN**2 * c) / 3, (a + TURN**2 * b + TURN * c) / 3


def turns_forward(volts: Mapping[int, complex]) -> bool:
    """Tell whether nodes 1, 2 and 3 follow each other in this order. A script may number them the other way round."""
    forward, backward = _sequences(volts)
    return abs(forward) >= abs(backward)


def sequence_pu(volts: Mapping[int, complex], vn_kv: float) -> tuple[complex, complex]:
    """Return the positive and the negative sequence of a three-phase bus. The larger counts as the positive one."""
    negative, positive = sorted(_sequences(volts), key=abs)
    base_volts = 1000 * vn_kv / SQRT3
    return positive / base_volts, negative / base_volts


def phase_pu(volts: Mapping[int, complex], nodes: set[int], wiring: LoadConnection, vn_kv: float) -> Array:
    """Return the voltages of phases a, b and c; without a neutral, those of ab, bc and ca. NaN where there is none."""
    magnitudes = np.full(3, np.nan)
    for node in nodes:
        voltage = volts.get(node, 0j)
        following = node % 3 + 1
        if wiring is not LoadConnection.DELTA:
            magnitudes[node - 1] = abs(voltage - volts.get(NEUTRAL_NODE, 0j)) * SQRT3
        elif following in nodes:
            magnitudes[node - 1] = abs(voltage - volts.get(following, 0j))
    return magnitudes / (1000 * vn_kv)
