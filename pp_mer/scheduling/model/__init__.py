"""The blocks of the restoration model. Each adds named variables and constraints to one Pyomo model."""
