"""Low-thrust spirals of up to thousands of revolutions.

- `spiral`: the stage. `spiral_ends` does the same for `transfer`.
- `problem`, `builder`: a transfer between two orbits, and its assembly from pieces.
- `qlaw`, `averaging`, `guidance`, `steering`: the feedback law, its tuning, and its flight.
- `orbit_change`, `escapes`, `captures` with `matching`: the three kinds of piece.
- `one_ended`, `one_ended_cr3bp` with `tangential`: a spiral between one orbit and a neck.
- `geometry`, `sampling`, `elements`: what those share, and the figures.
"""
