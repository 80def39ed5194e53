"""The search for a schedule, and the loop that makes it hold in AC."""
