"""The ranges of the flows against AC power flows with heavy losses."""

import numpy as np
import pandapower as pp
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_mer.restoration.inputs import read_horizon, read_incident
from pp_mer.scheduling.layout import layouts
from pp_mer.scheduling.model.flow_ranges import flow_ranges
from pp_mer.scheduling.problem import Settings
from tests.nets import add_line, chain


def assert_ranges_hold(net):
    pp.runpp(net, numba=False)
    problem = read_incident(net, read_horizon(net, 1, 1.0), Settings(losses=True), False, False, None, None).problem
    ranges = flow_ranges(problem, layouts(problem)[0], 0)
    flows = -net.res_line[["p_to_mw", "q_to_mvar"]].fillna(0.0).to_numpy()
    assert (flows <= ranges[:, 0] + 1e-6).all() and (-flows <= ranges[:, 1] + 1e-6).all()


def test_losses_of_half_the_load_are_within_the_range():
    net = chain([0.0, 1.0])
    net.line.loc[1, "r_ohm_per_km"] = 90.0
    assert_ranges_hold(net)
    assert net.res_line.pl_mw[1] > 0.5


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.booleans())
def test_every_ac_flow_is_within_the_range(seed, with_tie):
    rng = np.random.default_rng(seed)
    net = chain(rng.uniform(0, 1, 4))
    net.load["q_mvar"] = rng.uniform(-0.2, 0.3, 4)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = rng.uniform(0, 14, (4, 2))
    pp.create_sgen(net, rng.integers(1, 5), rng.uniform(0, 2))
    if with_tie:
        add_line(net, 0, 3, tie=True)
    assert_ranges_hold(net)
