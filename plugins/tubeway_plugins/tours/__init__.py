"""The `moon-tour` stage, which has two planners.

`planner` uses the tubes and resonances of heavy moons. For each leg it samples arcs through the
moons' necks (`visits`), searches the Keplerian map between them (`search`), and corrects the best
routes by multiple shooting (`correction`). `leveraging` uses hyperbolic flybys and v∞ leveraging.
"""
