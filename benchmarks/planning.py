"""Planning on case33, beside one networkx Kruskal and one runpp for each scenario."""

import copy

import networkx as nx
import numpy as np
import pandapower as pp

import pp_mer as pm
from benchmarks.cases import reference_outages
from benchmarks.tools import table, timed

MERS = dict.fromkeys([7, 8, 26, 29], 0.3)
AC_SCENARIOS = 2000


def forests(net, failed):
    """Yield each scenario's spanning forest, which prefers the normally closed lines."""
    lines = list(
        zip(net.line.from_bus.tolist(), net.line.to_bus.tolist(), net.line.in_service.tolist(), net.line.index)
    )
    for row in failed.tolist():
        graph = nx.empty_graph(net.bus.index.tolist())
        usable = (line for line, down in zip(lines, row) if not down)
        graph.add_edges_from((a, b, {"weight": 0 if closed else line, "line": line}) for a, b, closed, line in usable)
        yield nx.minimum_spanning_tree(graph, algorithm="kruskal")


def networkx_elc(net, failed):
    critical, total = dict(zip(net.critical_load.bus, net.critical_load.p_mw)), 0.0
    for forest in forests(net, failed):
        for island in nx.connected_components(forest):
            if 1 not in island:
                total += max(sum(critical.get(bus, 0) - MERS.get(bus, 0) for bus in island), 0)
    return total / len(failed)


def runpp_each(net, failed):
    """Solve each scenario on one net that is reused, with one slack in each microgrid and no second try."""
    work = copy.deepcopy(net)
    pp.create_gens(work, list(MERS), 0.0, vm_pu=1.0)
    critical = net.load.bus.map(net.critical_load.set_index("bus").p_mw).fillna(0) / net.load.p_mw
    for forest in forests(net, failed):
        work.line["in_service"] = work.line.index.isin([line for *_, line in forest.edges(data="line")])
        slacks = [min(own) for part in nx.connected_components(forest) if 1 not in part and (own := part & set(MERS))]
        work.gen["slack"] = work.gen["in_service"] = work.gen.bus.isin(slacks)
        work.load["scaling"] = np.where(work.load.bus.isin(nx.node_connected_component(forest, 1)), 1, critical)
        try:
            pp.runpp(work)
        except pp.LoadflowNotConverged:
            continue


def measure():
    net, failed = pm.networks.case33(), reference_outages()
    sizes, counts = np.arange(5, 20) / 10, range(1, 11)
    loop_s, expected = timed(lambda: networkx_elc(net, failed), 3)
    elc_s, elc = timed(lambda: pm.expected_load_curtailment(net, pm.Scenarios(line=failed), MERS), 20)
    assert abs(elc - expected) < 1e-9
    scenarios, few = pm.Scenarios(line=failed), failed[:AC_SCENARIOS]
    runpp_each(net, few[:5])
    runpp_s, _ = timed(lambda: runpp_each(net, few))
    ac_s, _ = timed(lambda: pm.validate_islands(net, pm.Scenarios(line=few), MERS, max_scenarios=AC_SCENARIOS), 3)
    matrix_s, _ = timed(lambda: pm.run_sizing(net, scenarios, n_mers=counts, total_p_mw=sizes), 3)
    rows = [
        ("Outages to ELC, 10,000 scenarios", "networkx Kruskal", loop_s, elc_s),
        (f"AC validation, {AC_SCENARIOS:,} scenarios", "runpp", runpp_s, ac_s),
        ("The 15 × 10 matrix, 10,000 scenarios", "networkx Kruskal, for one placement", loop_s, matrix_s),
    ]
    rows = [(*names, f"{a:.3g}", f"{b:.3g}", f"{a / b:.3g}") for *names, a, b in rows]
    proofs = [
        pm.place_mers(net, scenarios, c.n_mers, c.total_p_mw, time_limit_s=300) for c in net.res_sizing.itertuples()
    ]
    worst = max(cell / proof.bound_mw - 1 for cell, proof in zip(net.res_sizing.elc_mw, proofs))
    yield (
        "planning",
        (
            table("Job | Baseline, once a scenario | Baseline, s | pp_mer, s | Ratio", rows)
            + f"\n\n`place_mers` proves {sum(proof.optimal for proof in proofs)} of the 150 optima. The matrix's worst cell "
            f"lies {worst:.3%} above its optimum."
        ),
    )
