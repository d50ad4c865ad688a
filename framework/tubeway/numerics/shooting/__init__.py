"""The corrector: multiple shooting in any model, with impulsive burns or with `thrust`.

- `solve` is the entry point, `shoot`.
- `nodes` and `spans` state a problem, and `conditions` has the constraints of termini and surfaces.
- `scaling` gives each node local coordinates, in which `transcription` assembles the `blocks` of
  constraints into one sparse nonlinear program.
- `newton` restores feasibility, and `optimizer` minimises the Δv with IPOPT. `corrector` drives
  them in rounds, between which `coasts` places fresh nodes and `burns` adds and removes impulses.
- `convex` minimises by sequential convex programming instead, on the cone programs of `cones`.
"""
