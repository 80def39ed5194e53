"""Planning again from some hour on, when the storm has gone on or the work has not gone as planned.

``past`` reads what the last plan has done by then. ``rest`` poses what is left as an ordinary restoration, which starts
at that hour. ``start`` offers it what is left of the last plan. ``joining`` puts its plan behind the past.
"""
