"""What the README shows of the bundled town: the study's advice, its map, and some steps of an order."""

from collections import Counter

import pp_mer as pm
from benchmarks.tools import DOCS

ACTIONS = ("trip", "open", "cut", "close", "connect")  # the first step of each is shown


def advice(study):
    counts = Counter(unit["name"] for unit in study.fleet)
    units = "; ".join(f"{count} × {name}" for name, count in counts.items()) or "buy nothing"
    return (
        f"> **The advice**, at assumed prices: {units}. That avoids {float(f'{study.annual_benefit:.3g}'):,.0f} "
        f"{study.currency} of lost load a year, and costs {float(f'{study.annual_cost:.3g}'):,.0f}."
    )


def excerpt(order):
    lines = ["hours  by      customers  step"]
    for step in order[order.action.isin(ACTIONS)].drop_duplicates("action").itertuples():
        actor = f"crew {step.crew}" if step.crew >= 0 else "-"
        change = f"{step.customers_off:.0f} off" if step.customers_off else ""
        if step.customers_back:
            change = f"{step.customers_back:.0f} back"
        lines.append(f"{step.end_h:<7.2f}{actor:8}{change:11}{step.text}")
    return "\n".join(["```text", *lines, "```"])


def measure():
    net = pm.networks.town()
    yield "advice", advice(pm.run_study(net))
    figure = pm.plot(net, "feeder")
    figure.set_size_inches(6.4, 4.6)
    figure.savefig(DOCS / "town.png", dpi=90)
    net = pm.networks.town()
    pm.run_switching_order(net)
    yield "order excerpt", excerpt(net.res_order)
