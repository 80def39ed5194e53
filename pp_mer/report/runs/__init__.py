"""The kinds of run that can be reported. A new kind is a module here with a ``REPORT``, and a line in ``RUNS``."""

from pp_mer.report.runs import calibration, investment, order, plan, recovery, restoration, study
from pp_mer.report.runs.base import RunReport

# The key is the run's name: ``net.res_<key>_summary`` shows that it was made.
RUNS: dict[str, RunReport] = {
    "study": study.REPORT,
    "recovery": recovery.REPORT,
    "order": order.REPORT,
    "restoration": restoration.REPORT,
    "plan": plan.REPORT,
    "investment": investment.REPORT,
    "calibration": calibration.REPORT,
}
