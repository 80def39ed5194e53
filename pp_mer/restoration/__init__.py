"""After the damage: one mixed-integer model of switching, the fleet, generation, demand and crews."""
