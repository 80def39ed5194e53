"""``net_from_opendss``."""

import logging

import numpy as np

from pp_mer.common.arguments import listing
from pp_mer.common.types import Net, PathLike
from pp_mer.io.opendss.compare import Agreement, compare
from pp_mer.io.opendss.flat_start import MARGINS, least_vk_percent
from pp_mer.io.opendss.lengths import length_warnings
from pp_mer.io.opendss.model import Model, read_model
from pp_mer.io.opendss.net import build_net
from pp_mer.io.opendss.origin import note_disagreement, store_origin
from pp_mer.io.opendss.plain_compile import check_plain_compile
from pp_mer.io.opendss.unbalance import SHUNT_NAME, add_unbalance_losses

logger = logging.getLogger(__name__)


def _make_solvable(net: Net, model: Model) -> Agreement:
    """Give the regulators the least reactance with which ``runpp`` converges, and compare the net with OpenDSS."""
    if net.trafo.empty:
        return compare(net, model)
    stated = net.trafo["vk_percent"].copy()
    least = least_vk_percent(net)
    for margin in MARGINS:
        net.trafo["vk_percent"] = np.fmax(stated, margin * least)
        comparison = compare(net, model)
        if comparison.converged:
            break
    if len(raised := net.trafo["name"][net.trafo["vk_percent"] > stated]):
        model.circuit.notes.append(f"The reactance is raised so that runpp converges: transformers {listing(raised)}.")
    return comparison


def net_from_opendss(path: PathLike) -> Net:
    """Read an OpenDSS script as a balanced pandapower net. It needs the extra ``opendss``.

    OpenDSS runs the script and solves one snapshot. Commands that show, plot, write files or start programs are
    skipped. The net is then compared with that solution, and a warning is logged if the source's power differs by over
    2 % of the load, or the voltage of a three-phase primary bus by over 0.015 pu. If nothing unsafe was skipped,
    OpenDSS also compiles the script as it stands, and must find the same solution. :func:`check_net` prints the
    differences, and all that was left out.

    Parameters
    ----------
    path : str or Path
        The master file, such as ``"Master.dss"``.

    Returns
    -------
    pandapowerNet
        Elements keep their names, in lower case as OpenDSS has them, and have the columns ``phases`` and ``dss_name``.
        A bus or line that is named by a number below 100,000 has that number as its index. Loads draw their solved
        power, regulators stand at their solved taps, and each open point is an open switch.

    Raises
    ------
    InputError
        If the extra or a file is missing, OpenDSS refuses a line, or its power flow does not converge.
    """
    model = read_model(path)
    circuit = model.circuit
    net = build_net(model)
    comparison = _make_solvable(net, model)
    if comparison.converged and not comparison.agrees:
        # Only as a last resort: these losses are right at the solved load, but do not fall with it as real ones do.
        loss_mw = add_unbalance_losses(net, model)
        comparison = compare(net, model)
        circuit.notes.append(f"Shunts named {SHUNT_NAME!r} stand for the {1000 * loss_mw:.3g} kW that unbalance costs.")
    warnings = length_warnings(net, set(circuit.xy))
    if circuit.complaints:
        complaints = listing(complaint.rstrip(".") for complaint in circuit.complaints)
        warnings.append(f"OpenDSS passes over these properties, and so does pp_mer: {complaints}.")
    plain = check_plain_compile(circuit)
    agrees = comparison.agrees and not plain.differs
    verdict = plain.note if plain.differs else f"{comparison} {plain.note}"
    store_origin(
        net,
        path=str(circuit.path),
        digest=circuit.digest,
        agrees=agrees,
        **comparison._asdict(),
        notes=[verdict, *warnings, *circuit.notes],
    )
    note_disagreement(net)
    logger.log(logging.INFO if agrees else logging.WARNING, "%s: %s", circuit.path.name, verdict)
    for warning in warnings:
        logger.warning("%s: %s", circuit.path.name, warning)
    for note in circuit.notes:
        logger.info(note)
    return net
