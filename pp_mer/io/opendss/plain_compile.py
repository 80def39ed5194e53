"""The check that OpenDSS, left alone with the user's files, solves the circuit that the net was built from.

pp_mer hands a script to OpenDSS line by line. A line that it misreads would be wrong in the net and in the solution
alike, so comparing those two cannot show it.
"""

from typing import NamedTuple

from pp_mer.common.arguments import listing
from pp_mer.io.opendss.elements import Circuit
from pp_mer.io.opendss.engine import complaint, new_engine, node_voltages, solve
from pp_mer.io.opendss.script import Token

# One engine solves both, so they may differ by little more than its tolerance of 0.0001 pu.
_MOST_ERROR_PU = 0.0005
_LEAST_BASE_VOLTS = 50.0  # a dead bus has only rounding errors for a voltage

Volts = dict[str, dict[int, complex]]  # by bus and node


class PlainCompile(NamedTuple):
    """What the check found. ``differs`` is also False where it was not made."""

    differs: bool
    note: str


def _not_made(cause: str) -> PlainCompile:
    return PlainCompile(False, f"The import was not checked against a plain compile of the script, since {cause}.")


def _difference(ours: Volts, plain: Volts) -> str | None:
    """Say where two solutions differ most; None if they are the same."""
    errors_pu = {}
    for bus in ours | plain:
        nodes, plain_nodes = ours.get(bus, {}), plain.get(bus, {})
        if nodes.keys() != plain_nodes.keys():
            return f"bus {bus} is missing from one, or has other nodes"
        base = max(_LEAST_BASE_VOLTS, *map(abs, nodes.values()), *map(abs, plain_nodes.values()))
        errors_pu[bus] = max(abs(volts - plain_nodes[node]) for node, volts in nodes.items()) / base
    worst = max(errors_pu, key=errors_pu.__getitem__)
    if errors_pu[worst] <= _MOST_ERROR_PU:
        return None
    return f"the voltage at bus {worst} differs by {errors_pu[worst]:.4f} pu"


def check_plain_compile(circuit: Circuit) -> PlainCompile:
    """Let OpenDSS read the script itself, if that is safe, and compare the voltage of every node."""
    if circuit.bars_to_compile:
        return _not_made(f"it has {listing(circuit.bars_to_compile)}")
    with new_engine() as engine:
        try:
            # Compile would also make the script's folder the one that OpenDSS writes to.
            engine.Text.Command(f"redirect {Token('', str(circuit.path))}")
            cause = solve(engine)
            difference = f"in the plain one, {cause}" if cause else _difference(circuit.volts, node_voltages(engine))
        except engine.DSSException as error:
            return _not_made(f"OpenDSS alone stops at it: {complaint(error).rstrip('.')}")
        except UnicodeError:
            return _not_made("it has names that are not in UTF-8")
    if difference is None:
        return PlainCompile(False, "A plain compile of the script in OpenDSS gives the same solution.")
    return PlainCompile(
        True,
        f"The net DISAGREES with OpenDSS: a plain compile of the script gives another solution than pp_mer's reading "
        f"of it ({difference}). Do not plan on it. Run the script in OpenDSS, then Save Circuit, and open that copy.",
    )
