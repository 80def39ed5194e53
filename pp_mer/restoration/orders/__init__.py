"""Writes the ideal switching order of a plan: what perfect automation would do at the start of each period.

``targets`` reads how the net is to stand in each period, and ``sequence`` leads from one to the next. It writes its
steps into a ``step_log``, and leaves output and load to ``redispatch``. ``supply`` tells it what is live, and
``simultaneous`` marks the steps that hold only together.

``pp_mer.replay`` judges these orders, so nothing here may use it.
"""
