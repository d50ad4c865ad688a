"""Places on a body's surface: that of a ground station, and a launch site with its azimuths."""

from math import acos, cos, pi, sin, tau
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from tubeway.errors import InputError
from tubeway.space.arrays import Array
from tubeway.space.bodies import Body
from tubeway.space.spec import Spec
from tubeway.space.units import Angle, Length, PositiveDuration

FLATTENING = {"earth": 1 / 298.257223563}  # WGS 84's. Every other body is taken as a sphere
RELIEF_KM = 22.0  # Olympus Mons: no ground is further from its body's reference surface


class Site(Spec):
    """A place on the ground, by its geodetic coordinates. Astropy's `EarthLocation` is one too."""

    latitude: Angle
    """The geodetic latitude, which on the Earth is that of WGS 84."""
    longitude: Angle
    """The east longitude."""
    altitude: Length = Length(0.0)
    """The height above the ellipsoid."""

    @model_validator(mode="before")
    @classmethod
    def _from_location(cls, given: Any) -> Any:
        """Take an `EarthLocation` for the whole table, or for its key `location`."""
        if hasattr(given, "to_geodetic"):
            named = given.info.name and "name" in cls.model_fields
            given = {"location": given} | ({"name": given.info.name} if named else {})
        if not (isinstance(given, dict) and "location" in given):
            return given
        keys = dict(given)
        location = keys.pop("location")
        if not (hasattr(location, "to_geodetic") and location.isscalar):
            words = "In a file give latitude and longitude instead."
            raise InputError(f"A location is one EarthLocation of Astropy's. {words}", "location")
        longitude, latitude, height = location.to_geodetic("WGS84")
        place = {
            "latitude": Angle(float(latitude.rad)),
            "longitude": Angle(float(longitude.rad)),
            "altitude": Length(float(height.to_value("km"))),
        }
        if twice := sorted(place.keys() & keys.keys()):
            raise InputError("The location has it already. Remove it.", twice[0])
        return keys | place

    @model_validator(mode="after")
    def _check_coordinates(self) -> Self:
        if abs(self.latitude.value) > pi / 2 + 1e-12:
            words = "Give one from -90 to 90 deg, and see that it is not the longitude."
            raise InputError(f"{self.latitude} is off the globe. {words}", "latitude")
        if not -pi - 1e-12 <= self.longitude.value <= tau + 1e-12:
            words = "Give one from -180 to 360 deg, counted east."
            raise InputError(f"{self.longitude} is off the globe. {words}", "longitude")
        if self.altitude.value and not self.altitude.dimensional:
            raise InputError('It needs a unit, as in "1000 m".', "altitude")
        if abs(self.altitude.value) > RELIEF_KM:
            words = f"Give the height above the surface, within {RELIEF_KM:g} km."
            raise InputError(f"{self.altitude} is off the globe. {words}", "altitude")
        return self

    @property
    def zenith(self) -> Array:
        """The unit normal to the ellipsoid, on the body's `body_fixed_axes`."""
        latitude, longitude = self.latitude.value, self.longitude.value
        return np.r_[cos(latitude) * np.array([cos(longitude), sin(longitude)]), sin(latitude)]

    def position_km(self, body: Body) -> Array:
        """Its position from the body's centre, on the same axes."""
        axes_squared = np.array([1.0, 1.0, (1 - FLATTENING.get(body.name, 0.0)) ** 2])
        stretched = axes_squared * self.zenith
        surface = body.radius_km * stretched / np.sqrt(stretched @ self.zenith)
        return surface + self.altitude.value * self.zenith


class AzimuthRange(Spec):
    """The headings from `min` clockwise to `max`, which may pass through north."""

    min: Angle
    """The first, east of north."""
    max: Angle
    """The last."""


class LaunchSite(Site):
    """Where a launch lifts off, and the headings that it may take into its parking orbit."""

    azimuth: Angle | AzimuthRange
    """The inertial heading at lift-off, east of north, or `{ min, max }`."""
    max_coast: PositiveDuration | None = None
    """The longest time from lift-off to the terminus. By default two revolutions."""

    @model_validator(mode="after")
    def _check_azimuths(self) -> Self:
        if abs(self.latitude.value) > pi / 2 - 1e-6:
            raise InputError("A pole has no azimuths. Give an inclination instead.", "latitude")
        if isinstance(given := self.azimuth, AzimuthRange):
            if max(abs(given.min.value), abs(given.max.value)) > tau + 1e-12:
                raise InputError("Give headings from -360 to 360 deg.", "azimuth")
            if self._sector[1] > pi / 2 + 1e-12 and given.min.value > given.max.value:
                words = "Swap them, or write a range through north with a negative min."
                raise InputError(f"Its min is above its max. {words}", "azimuth")
        return self

    @property
    def _sector(self) -> tuple[float, float]:
        """The middle of the azimuths, and half their range."""
        if isinstance(self.azimuth, Angle):
            return self.azimuth.value, 0.0
        first, width = self.azimuth.min.value, self.azimuth.max.value - self.azimuth.min.value
        width = min(width, tau) if width >= 0 else width % tau
        return first + width / 2, width / 2

    def _inclinations(self, body: Body) -> tuple[float, float]:
        """The least and the greatest that the azimuths give: cos i = cos(latitude) sin(azimuth)."""
        (middle, half), place = self._sector, self.position_km(body)
        cos_latitude = float(np.hypot(*place[:2]) / np.linalg.norm(place))
        off_east = abs((middle - pi / 2 + pi) % tau - pi)
        nearest, farthest = max(off_east - half, 0.0), min(off_east + half, pi)
        return acos(cos_latitude * cos(nearest)), acos(cos_latitude * cos(farthest))
