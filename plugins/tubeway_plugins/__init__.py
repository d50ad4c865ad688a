"""The built-in plugins. They register like anyone else's, and their modules are private."""

from tubeway import hookimpl


def _here(classes: dict[str, str]) -> dict[str, str]:
    return {name: f"{__name__}.{path}" for name, path in classes.items()}


@hookimpl
def tubeway_models() -> dict[str, str]:
    return _here(
        {
            "cr3bp": "models.cr3bp:Cr3bp",
            "bicircular": "models.bicircular:Bicircular",
            "concentric": "models.concentric:Concentric",
            "ephemeris": "models.ephemeris:Ephemeris",
        }
    )


@hookimpl
def tubeway_forces() -> dict[str, str]:
    return _here(
        {
            "gravity-field": "forces.gravity_field:GravityField",
            "solar-pressure": "forces.solar_pressure:Sunlight",
            "relativity": "forces.relativity:Relativity",
        }
    )


@hookimpl
def tubeway_integrators() -> dict[str, str]:
    return _here({"taylor": "integrators.taylor:Taylor", "dop853": "integrators.dop853:Dop853"})


@hookimpl
def tubeway_formats() -> dict[str, str]:
    return _here(
        {
            "json": "formats.json:Json",
            "csv": "formats.csv:Csv",
            "oem": "formats.oem:Oem",
            "spk": "formats.spk:Spk",
            "stk": "formats.stk:Stk",
            "horizons": "formats.horizons:Horizons",
        }
    )


@hookimpl
def tubeway_stages() -> dict[str, str]:
    return _here(
        {
            "libration-points": "orbits.libration_points:LibrationPoints",
            "lyapunov": "orbits.periodic.named_families:Lyapunov",
            "halo": "orbits.periodic.named_families:Halo",
            "vertical": "orbits.periodic.named_families:Vertical",
            "axial": "orbits.periodic.named_families:Axial",
            "butterfly": "orbits.periodic.named_families:Butterfly",
            "dragonfly": "orbits.periodic.named_families:Dragonfly",
            "dro": "orbits.periodic.named_families:Dro",
            "dpo": "orbits.periodic.named_families:Dpo",
            "lpo": "orbits.periodic.named_families:Lpo",
            "short-period": "orbits.periodic.named_families:ShortPeriod",
            "long-period": "orbits.periodic.named_families:LongPeriod",
            "resonant": "orbits.periodic.named_families:Resonant",
            "periodic-orbit": "orbits.periodic.periodic_orbit:PeriodicOrbit",
            "family": "orbits.periodic.family:Family",
            "center-manifold": "orbits.center_manifold:CenterManifoldStage",
            "lissajous": "orbits.quasi.lissajous:Lissajous",
            "quasi-halo": "orbits.quasi.quasi_halo:QuasiHalo",
            "tube": "tubes.tube:TubeStage",
            "patch-point": "tubes.joins.patch_point:PatchPoint",
            "tube-network": "tubes.joins.network:TubeNetwork",
            "connection": "tubes.connections.stage:Connection",
            "itinerary": "tubes.itineraries.stage:Itinerary",
            "lobes": "tubes.lobes.stage:Lobes",
            "propagate": "transfers.propagation.propagate:Propagate",
            "refine": "transfers.refinement.refine:Refine",
            "compare": "transfers.refinement.compare:Compare",
            "import": "formats.importer:Import",
            "transfer": "transfers.transfer:Transfer",
            "launch-period": "transfers.launch_period.stage:LaunchPeriod",
            "lunar-transfer": "transfers.presets.lunar_transfer:LunarTransfer",
            "launch": "transfers.presets.launch:Launch",
            "orbit-transfer": "transfers.presets.orbit_transfer:OrbitTransfer",
            "earth-return": "transfers.presets.earth_return:EarthReturn",
            "moon-tour": "tours.moon_tour:MoonTour",
            "spiral": "transfers.low_thrust.spiral:Spiral",
            "visibility": "visibility.stage:Visibility",
            "tcm": "operations.tcm:Tcm",
            "budget": "operations.budget:Budget",
            "station-keeping": "operations.station_keeping:StationKeeping",
            "poincare-map": "maps.poincare_map:PoincareMap",
            "periapse-map": "maps.periapse_map:PeriapseMap",
            "periapse-transit": "maps.periapse_transit:PeriapseTransit",
            "periapse-arrival": "maps.periapse_arrival:PeriapseArrival",
            "map-point": "maps.map_point:MapPoint",
            "long-capture": "maps.long_capture:LongCapture",
            "impact-map": "maps.impact_map:ImpactMap",
        }
    )
