"""From wind to outage scenarios."""
