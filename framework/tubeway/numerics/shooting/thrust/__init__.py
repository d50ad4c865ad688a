"""The corrector under thrust: optimal control by sequential convex programming.

It shares the nodes, local coordinates, conditions and spans of the impulsive corrector.

- `plan`: the problem, and an iterate of it.
- `guess`: the first iterate, from nodes with impulses or thrust.
- `collocation`: the segments' flight, and their variational equations.
- `transcription`: the unknowns and constraints of one iterate.
- `convex`: the steps on a fixed mesh.
- `mesh`: the placing of nodes between rounds of steps.
- `legs`: the sampling of a solution.
- `corrector`: the loop over rounds, and the final checks.
"""
