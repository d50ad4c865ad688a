"""Osculating orbital elements, as a start for a coast."""

from math import cos, sin, sqrt
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from tubeway import Angle, Array, BodyName, Epoch, InputError, Model, PositiveLength, Spec, norm
from tubeway_plugins.keys import blamed
from tubeway_plugins.models.checks import date_of
from tubeway_plugins.spice.origins import is_ephemeris


class Elements(Spec):
    """A conic about a body, at the model's epoch."""

    center: BodyName | None = None
    """The body at the focus. By default the model's centre, or its system's primary."""
    frame: str | None = None
    """The axes of the angles, such as ECLIPJ2000. By default the model's inertial axes."""
    periapsis: PositiveLength | None = None
    """The least distance from the centre."""
    semi_major_axis: PositiveLength | None = None
    """In place of `periapsis`, for an ellipse."""
    eccentricity: float = Field(0.0, ge=0)
    """The eccentricity."""
    inclination: Angle = Angle(0.0)
    """The inclination."""
    node: Angle = Angle(0.0)
    """The longitude of the ascending node."""
    argument: Angle = Angle(0.0)
    """The argument of periapsis."""
    true_anomaly: Angle | None = None
    """The angle from periapsis. By default zero."""
    periapsis_epoch: Epoch | None = None
    """The date of a periapsis, in place of `true_anomaly`."""

    @model_validator(mode="after")
    def _one_conic(self) -> Self:
        if self.one_of("periapsis", "semi_major_axis") != "periapsis" and self.eccentricity >= 1:
            raise ValueError("An open orbit needs periapsis, not semi_major_axis.")
        self.one_of("true_anomaly", "periapsis_epoch", required=False)
        if self.true_anomaly and self.eccentricity * cos(self.true_anomaly.value) <= -1:
            raise ValueError("The true_anomaly lies beyond the asymptote. Bring it nearer zero.")
        return self

    def center_in(self, model: Model) -> str:
        """The body at the focus."""
        if self.center:
            with blamed("elements.center"):
                return model.body(self.center).name
        if not is_ephemeris(model) and model.system:
            return model.system.primary.name
        return min(model.masses, key=lambda b: float(norm(model.state_of(b, model.start_time))))

    def state(self, model: Model) -> Array:
        """The model's state at its epoch."""
        body, t, e = self.center_in(model), model.start_time, self.eccentricity
        size = self.periapsis or self.semi_major_axis
        assert size
        gm, size_km = model.body(body).gm, size.of(model) * model.length_km
        rectum_km = size_km * (1 + e) * (1 if self.periapsis else 1 - e)
        anomaly = self.true_anomaly.value if self.true_anomaly else 0.0
        r = rectum_km / (1 + e * cos(anomaly)) * np.array([cos(anomaly), sin(anomaly), 0])
        v = sqrt(gm / rectum_km) * np.array([-sin(anomaly), e + cos(anomaly), 0])
        angles = [self.node.value, self.inclination.value, self.argument.value]
        state = Rotation.from_euler("ZXZ", angles).apply([r, v]).ravel()

        if self.periapsis_epoch:
            from tubeway_plugins.spice.kernels import Kernels

            if (zero := date_of(model)) is None:
                raise InputError("A date needs a model with an epoch.", "elements.periapsis_epoch")
            with Kernels.of().loaded() as spice:
                state = spice.prop2b(
                    gm, state, float(zero + model.seconds(t) - self.periapsis_epoch.seconds)
                )
        if self.frame:
            with blamed("elements.frame"):
                axes = model.axes(self.frame, np.array([t]))[0, :3, :3]
            state = (state.reshape(2, 3) @ axes).ravel()
        return model.absolute(body, t, state)
