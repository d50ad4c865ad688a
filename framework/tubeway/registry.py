"""Discovery of plugins through entry points. A class is imported when it is first used.

An outside plugin's name prevails over a built-in one. `PLUGIN:NAME`, such as `tubeway:halo`, always
means that plugin's class, and is how built-in code asks for its own.
"""

import logging
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pkgutil import resolve_name
from typing import Any, Literal

import pluggy

import tubeway
from tubeway import hookspecs
from tubeway.errors import InputError, did_you_mean

Kind = Literal["model", "stage", "integrator", "format", "force"]
BUILT_IN = "tubeway"
log = logging.getLogger("tubeway")


@dataclass(frozen=True)
class Entry:
    """One plugin's claim to a name."""

    plugin: str
    target: type | str

    def names(self, cls: type) -> bool:
        """Whether this is its class, wherever that was defined. Nothing is imported to tell."""
        if not isinstance(self.target, str):
            return self.target is cls
        module, _, name = self.target.partition(":")
        found: Any = sys.modules.get(module)
        for attribute in name.split("."):
            found = getattr(found, attribute, None)
        return found is cls


@cache
def _manager() -> tuple[pluggy.PluginManager, bool]:
    """Every installed plugin that loads, and whether none of them was halfway through its import.

    One is, if it asks for a model or a stage as it is imported.
    """
    plugins, complete = pluggy.PluginManager("tubeway"), True
    plugins.add_hookspecs(hookspecs)
    for point in sorted(entry_points(group="tubeway"), key=lambda p: p.name != BUILT_IN):
        try:
            plugins.register(point.load(), name=point.name)
        except Exception as error:
            if "partially initialized" in str(error) and _importing(""):
                complete = False
            else:
                log.warning("The plugin %s is broken and was skipped: %r", _title(point), error)
        complete &= not _importing(point.module)
    hooks = [name for name in vars(hookspecs) if name.startswith("tubeway_")]
    for name in vars(plugins.hook).keys() - hooks if complete else ():
        for hook in getattr(plugins.hook, name).get_hookimpls():
            hint = did_you_mean(name, hooks)
            log.warning("The plugin '%s' has an unknown hook %s. %s", hook.plugin_name, name, hint)
    return plugins, complete


def _importing(prefix: str) -> bool:
    """Whether the import of a module whose name starts so has begun and not ended."""
    modules = (module for name, module in list(sys.modules.items()) if name.startswith(prefix))
    return any(getattr(getattr(m, "__spec__", None), "_initializing", False) for m in modules)


def _title(point: EntryPoint) -> str:
    return f"'{point.name}'" + (f" ({point.dist.name} {point.dist.version})" if point.dist else "")


def _distribution(plugin: str) -> str:
    """What to install or uninstall for a plugin, whose own name may be another."""
    owners = (p.dist for p in entry_points(group="tubeway", name=plugin) if p.dist)
    return next((f"{owner.name} {owner.version}" for owner in owners), "the plugin")


def forget() -> None:
    """Look for the plugins anew, when they are next wanted."""
    for cached in (_manager, _entries, _announce):
        cached.cache_clear()


def entries(kind: Kind) -> dict[str, list[Entry]]:
    """Every name of one kind, with the plugins that claim it.

    A built-in class whose name an outside plugin has taken is listed as `tubeway:NAME`.
    """
    found = _entries(kind)
    if not _manager()[1]:
        forget()
    return found


@cache
def _entries(kind: Kind) -> dict[str, list[Entry]]:
    found: dict[str, list[Entry]] = {}
    for name, entry in _offers(kind):
        claims = found.setdefault(name, [])
        if claims and claims[0].plugin == BUILT_IN:
            found[f"{BUILT_IN}:{name}"] = [claims.pop()]
        claims.append(entry)
    return found


def _offers(kind: Kind) -> Iterator[tuple[str, Entry]]:
    for hook in getattr(_manager()[0].hook, f"tubeway_{kind}s").get_hookimpls():
        try:
            offered = dict(hook.function())
        except Exception as error:
            if _manager()[1]:
                words = "The plugin '%s' failed to list its %ss: %r"
                log.warning(words, hook.plugin_name, kind, error)
            continue
        yield from ((name, Entry(hook.plugin_name, target)) for name, target in offered.items())


def claims_to(kind: Kind, name: str) -> list[Entry]:
    """The plugins that `NAME` or `PLUGIN:NAME` may mean."""
    known, (plugin, _, bare) = entries(kind), name.partition(":")
    return known.get(name) or [claim for claim in known.get(bare, ()) if claim.plugin == plugin]


def shadows(kind: Kind, name: str) -> bool:
    """Whether an outside plugin has taken this name from a built-in one."""
    return f"{BUILT_IN}:{name}" in entries(kind)


@cache
def _announce(kind: Kind, name: str, plugin: str) -> None:
    words = "The %s '%s' is that of the plugin '%s'. The built-in one is '%s:%s'."
    log.warning(words, kind, name, plugin, BUILT_IN, name)


def load(kind: Kind, name: str | type) -> Any:
    """The class that is registered under `name`. A class of that kind stands for itself."""
    if not isinstance(name, str):
        if isinstance(name, type) and issubclass(name, getattr(tubeway, kind.capitalize())):
            return name
        wanted = f"a name, or a subclass of tubeway.{kind.capitalize()}"
        raise InputError(f"Choose the {kind} by {wanted}, not by {name!r:.60}.")
    claims = claims_to(kind, name)
    if not claims:
        raise InputError(f"There is no {kind} '{name}'. {did_you_mean(name, entries(kind))}")
    if len(claims) > 1:
        rivals = " and ".join(f"'{claim.plugin}'" for claim in claims)
        owners = " or ".join(_distribution(claim.plugin) for claim in claims)
        raise InputError(
            f"The plugins {rivals} both provide the {kind} '{name}'. Uninstall {owners}."
        )
    if shadows(kind, name):
        _announce(kind, name, claims[0].plugin)
    target = claims[0].target
    try:
        cls = resolve_name(target) if isinstance(target, str) else target
        if not (isinstance(cls, type) and issubclass(cls, getattr(tubeway, kind.capitalize()))):
            raise TypeError(f"{cls!r} is not a subclass of tubeway.{kind.capitalize()}")
    except Exception as error:
        raise InputError(
            f"The {kind} '{name}' of the plugin '{claims[0].plugin}' fails to load: {error!r}. "
            f"Repair or reinstall {_distribution(claims[0].plugin)}."
        ) from error
    return cls


def name_of(kind: Kind, cls: type) -> str:
    """The name under which a class is registered, or its own name if it is not."""
    for name, claims in entries(kind).items():
        if any(claim.names(cls) for claim in claims):
            return name
    return cls.__name__


def full_name(kind: Kind, cls: type) -> str:
    """`PLUGIN:NAME`, which means this class whatever else is installed."""
    for name, claims in entries(kind).items():
        for claim in claims:
            if claim.names(cls):
                return f"{claim.plugin}:{name.removeprefix(f'{BUILT_IN}:')}"
    return cls.__name__


def as_of(kind: Kind, name: str, installed: Mapping[str, str]) -> str:
    """Today's name for what `name` meant to a run that had these distributions."""
    if not shadows(kind, name):
        return name
    then = {p.name for p in entry_points(group="tubeway") if p.dist and p.dist.name in installed}
    taken = any(claim.plugin in then for claim in claims_to(kind, name))
    return name if taken else f"{BUILT_IN}:{name}"


def versions() -> dict[str, str]:
    """The distributions that provide plugins, with their versions."""
    return {p.dist.name: p.dist.version for p in entry_points(group="tubeway") if p.dist}
