"""Flight operations: trajectory correction maneuvers, the Δv budget, and station-keeping."""
