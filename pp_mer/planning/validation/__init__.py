"""Whether what planning counts on holds in pandapower's AC power flow."""
