"""The one place that interprets pandapower's elements, as arrays by position."""
