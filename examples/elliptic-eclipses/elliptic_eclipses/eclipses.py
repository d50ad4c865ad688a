"""When a body hides part of the Sun from a spacecraft: a stage that gives a table and a figure."""

import numpy as np

import tubeway
from tubeway import DAY_S, Table


class Eclipses(tubeway.Stage[Table]):
    """The times that a trajectory spends in the shadow of any body, the penumbra included."""

    trajectory: tubeway.Trajectory
    """The trajectory. Its model must have the Sun."""

    metrics = {
        "total_days": "The sum of the eclipses.",
        "longest_days": "The longest eclipse.",
    }

    def check(self, context: tubeway.Context) -> None:
        for leg in self.trajectory.legs:
            if "sun" not in leg.model.masses:
                message = f"The model '{leg.model.use}' has no Sun. Refine into one that has."
                raise tubeway.InputError(message, "trajectory")

    def run(self, context: tubeway.Context) -> tubeway.Result:
        eclipses = tubeway.find_eclipses(self.trajectory)
        seconds = np.reshape([(e.start_s, e.end_s) for e in eclipses], (-1, 2))
        start, end = (seconds.T - self.trajectory.legs[0].seconds[0]) / DAY_S
        bodies = np.array([e.body for e in eclipses], str)
        figure = tubeway.Figure("Eclipses", "start (days)", "length (minutes)")
        return tubeway.Result(
            Table({"body": bodies, "start_days": start, "end_days": end}),
            {"total_days": np.sum(end - start), "longest_days": np.max(end - start, initial=0)},
            figures=[figure.points(np.column_stack([start, [e.minutes for e in eclipses]]))],
        )
