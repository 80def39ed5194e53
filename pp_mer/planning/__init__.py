"""Before the storm: curtailment, placement, sizing and pre-positioning."""
