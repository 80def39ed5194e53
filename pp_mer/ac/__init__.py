"""Operating points, their AC power flow in pandapower, and the limits that they break."""
