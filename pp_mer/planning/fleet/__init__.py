"""Which units to buy from a catalogue, and where to park them, by what the feeder delivers with them."""
