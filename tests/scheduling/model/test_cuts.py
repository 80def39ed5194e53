"""The energy that travels with a vehicle, against the vehicle's own balance."""

import pytest

import pp_mer as pm
from pp_mer.optimization.matrix import Matrix
from pp_mer.optimization.solver import Solver, Task
from pp_mer.scheduling.model.names import Role
from tests.nets import chain


@pytest.mark.parametrize("initial_mwh", [0.02, 0.12, 0.3])  # it reaches no station, one with little left, or both
def test_carried_energy_implies_the_state_of_charge_and_cuts_off_no_plan(initial_mwh):
    net = chain([0.3, 0.1, 0.1])
    pm.create_damage(net, 1)
    pm.create_mer(
        net, 0, 0.5, "storage", max_e_mwh=0.5, min_e_mwh=0.0, soc_percent=100 * initial_mwh / 0.5, travel_p_mw=0.1
    )
    pm.create_mer_stations(net, [1, 3])
    pm.create_travel_times(net, [0, 0, 1], [1, 3, 3], [1.0, 2.0, 1.0], "storage")
    model = pm.build_restoration_model(net, periods=8, period_h=1.0)

    def optimum(*dropped):
        matrix = Matrix(model)
        return (
            Solver(matrix).solve(Task(matrix.low, matrix.high, matrix.integer, rows=~matrix.rows_with(*dropped))).value
        )

    by_carried_energy = optimum(Role.VEHICLE_ENERGY)
    model.energy_travels.deactivate()
    assert by_carried_energy == pytest.approx(optimum(), abs=1e-6)
    assert (by_carried_energy > 8 * 0.3 + 0.01) == (initial_mwh > 0.1)
