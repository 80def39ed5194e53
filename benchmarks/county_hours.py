"""Hours without power in played storms, beside the counties' records. ``counties`` says where the data go."""

import pp_mer as pm
from benchmarks.counties import as_records, counties, feeder
from benchmarks.tools import table


def played_h(net, winds, storms):
    """Play the median storm at each of these winds. Return the hours for each customer, averaged over the net's luck."""
    net.fragility["storm_sigma"] = 0.0
    for wind in winds:
        yield pm.run_recovery(net, pm.sample_outages(net, wind, storms)).minutes_per_customer / 60


def measure(storms=50, feeders=("IEEE 8500", "EPRI ckt5")):
    records = counties()
    groups = records.dropna(subset="hours_per_customer").groupby(["storm", "utility"])
    medians = groups[["wind_m_per_s", "hours_per_customer"]].median()
    for name in feeders:
        net = feeder(name)
        hours = []
        for storm, of_storm in medians.groupby("storm"):
            pm.calibrate(net, as_records(records[records.storm != storm]))
            hours += played_h(net, of_storm.wind_m_per_s, storms)
        medians[name] = hours
    rows = [
        (storm.title(), utility, f"{wind:.0f}", *(f"{each:,.2f}" for each in hours))
        for (storm, utility), wind, *hours in medians.itertuples()
    ]
    yield "county hours", table("Storm | Utility | m/s | Recorded | " + " | ".join(feeders), rows)
