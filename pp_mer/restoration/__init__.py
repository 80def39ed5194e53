"""One damage: its inputs, the plan as tables and as a switching order, and comparisons."""
