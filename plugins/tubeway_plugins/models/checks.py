"""What stages require of the model that they are given, with the error if it falls short."""

from tubeway import Array, Context, InputError, Model, Value, norm

PHASES = {"system", "epoch", "phase", "sun_phase", "moon_phase", "phases", "kernels"}


def same_dynamics(one: Model, other: Model) -> bool:
    """Whether two models have the same bodies and laws of motion, whatever their phases or date."""
    if one == other or (one.is_cr3bp and other.is_cr3bp and one.masses == other.masses):
        return True
    if one.masses != other.masses or type(one) is not type(other):
        return False
    laws = {"forces"} if one.has_dates else type(one).model_fields.keys() - PHASES
    return all(getattr(one, key, None) == getattr(other, key, None) for key in laws)


def matches_given_keys(given: Model, other: Model) -> bool:
    """Whether a model is the other, but for the keys that it leaves unset."""
    keys = given.model_fields_set
    return type(given) is type(other) and all(getattr(given, k) == getattr(other, k) for k in keys)


def date_of(model: Model) -> float | None:
    """The TDB seconds past J2000 at which the model's own are zero, if it has a calendar."""
    date = model.date(0.0) or getattr(model, "epoch", None)
    return date.seconds if date else None


def check_dated(model: Model, key: str = "model") -> None:
    """Refuse an ephemeris that does not say when to start."""
    if model.has_dates and getattr(model, "epoch", True) is None:
        raise InputError('The ephemeris needs a date: add epoch = "2030-01-01" to it.', key)


def check_three_body(model: Model) -> None:
    """Refuse any model but the CR3BP, for a stage that rests on its normal form."""
    if not model.is_cr3bp:
        raise InputError(
            "The normal form is a series for two point masses, so this needs the model 'cr3bp' "
            "with no further forces. Leave the model out, and "
            "carry the result into it with a 'refine' stage. 'lissajous' and 'quasi-halo' find "
            "bound orbits in any model with a Jacobi constant.",
            "model",
        )


def is_autonomous_rotating(model: Model) -> bool:
    """Whether a model is autonomous in its system's rotating frame, as the CR3BP is."""
    return model.has_rotating_frame and model.autonomous


def check_autonomous(model: Model, key: str = "model") -> None:
    """Refuse a model that changes with time, or whose frame is not its system's rotating one."""
    if not is_autonomous_rotating(model):
        fault = "has a frame of its own" if model.autonomous else "changes with time"
        raise InputError(
            f"This stage needs a model that is autonomous in the rotating frame, as 'cr3bp' is, "
            f"but '{model.use}' {fault}. Leave the model out, and carry the result into it with a "
            "'refine' stage.",
            key,
        )


def check_conservative(model: Model, reason: str, key: str = "model") -> None:
    """Refuse a model with no Jacobi constant. `reason` says what the stage needs one for."""
    check_autonomous(model, key)
    if not model.has_jacobi:
        raise InputError(
            f"{reason}, but the forces of the model '{model.use}' have no potential, and so no "
            "Jacobi constant. Leave them out, and carry the result into it with a 'refine' stage.",
            key,
        )


def check_planar(model: Model, key: str = "model") -> None:
    """Refuse a model in which no orbit stays in the plane of the primaries."""
    if "xy" not in model.mirror_symmetries:
        raise InputError(
            f"This stage works in the plane z = 0, but the forces of '{model.use}' are not "
            "symmetric about it, as a whole gravity field is not. Take those from the model, and "
            "carry the result into it with a 'refine' stage.",
            key,
        )


def check_same_system(context: Context, source: Value) -> None:
    """Refuse another system for a stage that works in that of its source."""
    if source.system and context.system != source.system:
        raise InputError(
            f"What this stage refers to belongs to {source.system.name}, with mu = "
            f"{source.system.mu:.9g}. Leave the system out, or give the same.",
            "system",
        )


def check_same_model(given: Model | None, own: Model) -> None:
    """Refuse another model for a stage that flies in that of its source."""
    if given and not same_dynamics(given, own):
        raise InputError(
            "This stage flies in the model of what it refers to. Give the model to that stage "
            "instead, or use `refine` to carry a trajectory into it.",
            "model",
        )


def check_outside_bodies(model: Model, t: float, states: Array, key: str) -> None:
    """Refuse a start inside a body."""
    for body in model.masses.values():
        distance = norm(model.relative(body.name, t, states)[..., :3]).min()
        if distance <= body.radius_km:
            raise InputError(
                f"The start is inside {body.name}: {distance:.6g} km from its centre, and its "
                f"radius is {body.radius_km:g} km. Positions are in the model's own frame.",
                key,
            )
