import pytest

import pp_mer as pm
from pp_mer.scheduling.solve.milp import postprocessing

A_DAY_S = 86_400.0


@pytest.fixture(autouse=True, scope="package")
def no_time_limits():
    """End each search by its gap or its node limit, so that a busy machine finds the same plan as an idle one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(postprocessing, "LEAST_SECONDS", A_DAY_S)
        for call in (pm.run_restoration, pm.solve_restoration_model):
            patch.setitem(call.__kwdefaults__, "time_limit_s", A_DAY_S)
        yield
