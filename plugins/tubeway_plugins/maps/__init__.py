"""Poincaré, periapse and impact maps, and the trajectories that are chosen from them."""
