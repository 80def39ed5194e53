"""The multi-period model of switching, the fleet, generation, demand and crews, and how it is solved."""
