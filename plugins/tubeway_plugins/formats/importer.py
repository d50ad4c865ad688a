"""The `import` stage: a trajectory from a mission's own file."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import ClassVar

from tubeway import (
    Context,
    FilePath,
    Format,
    InputError,
    Leg,
    Model,
    Result,
    Stage,
    System,
    Trajectory,
    Value,
)
from tubeway_plugins.formats.dated import Span
from tubeway_plugins.formats.frames import warn_of_unplaced
from tubeway_plugins.spice.catalog import KernelName
from tubeway_plugins.spice.origins import is_ephemeris, is_unplaced, recentered


class Import(Stage[Trajectory]):
    """A trajectory from a CCSDS OEM, an SPK, STK's ephemeris, a Horizons table or a CSV file.

    It stays about the file's centre, unless `model` names an ephemeris model to place it in.
    """

    file: FilePath
    """The file."""
    format: str | None = None
    """The format's name. By default the content, or else the extension, tells."""
    span: Span | None = None
    """The first and last dates to take. By default the whole file."""
    target: str | int | None = None
    """The object to take from a file that has several. In an SPK, its NAIF name or id."""
    kernels: tuple[KernelName, ...] = ()
    """Further kernels, besides the model's, that define the file's frame or its centre."""

    metrics: ClassVar[Mapping[str, str]] = {
        "segments": "The number of segments, each of which is a leg.",
        "samples": "The number of states.",
    }

    def check(self, context: Context) -> None:
        if self.model and not is_ephemeris(self.model):
            raise InputError("A file's states are on real dates. Give an ephemeris model.", "model")

    def run(self, context: Context) -> Result:
        read = self._read()
        if not isinstance(read, Trajectory):
            raise InputError(
                f"'{self.file}' holds no trajectory. In CSV, one has the columns epoch, x_km, "
                "y_km, z_km, vx_km_s, vy_km_s, vz_km_s, frame and center.",
                "file",
            )
        if self.model:
            legs = _recenter_legs(read, self.model)
        else:
            models = {id(leg.model): _with_system(leg, self.system) for leg in read.legs}
            legs = tuple(replace(leg, model=models[id(leg.model)]) for leg in read.legs)
        counts = {"segments": len(legs), "samples": sum(len(leg.t) for leg in legs)}
        return Result(Trajectory(legs), counts)

    def _read(self) -> Value:
        load = partial(Format.load, self.file, use=self.format, span=self.span, target=self.target)
        model_kernels = self.model.kernels if self.model and is_ephemeris(self.model) else ()
        try:
            return load(kernels=(*model_kernels, *self.kernels) or None)
        except InputError as error:
            if error.key != "kernels" or self.kernels:
                raise
        return load()  # another plugin's format, which takes no kernels


def _recenter_legs(read: Trajectory, model: Model) -> tuple[Leg, ...]:
    """The legs about a model's origin, which is named in full so that `origin_of` is right.

    A leg about the model's own planet stays about its centre, if no kernel can move it.
    """
    assert is_ephemeris(model)
    body, moved = model.body(model.center), model
    if (origin := model.spice.name(body.naif)).endswith("barycenter"):
        moved = model.replace(center=origin)
    unmoved = [g for g in read.legs if is_unplaced(g, model) and g.model.center == body.name]  # type: ignore[attr-defined]
    kept = model.replace(center=body.name) if unmoved else model
    warn_of_unplaced((leg for leg in read.legs if leg not in unmoved), model)
    return tuple(
        Leg(kept if leg in unmoved else moved, leg.t, recentered(leg, model), imported=True)
        for leg in read.legs
    )


def _with_system(leg: Leg, system: System | None) -> Model:
    """A leg's model with a system's bodies too, if the installed kernels place them."""
    if system is None:
        return leg.model
    try:
        model = leg.model.replace(system=system)
        model.state_of(system.secondary.name, leg.t[[0, -1]])
    except InputError:
        return leg.model
    return model
