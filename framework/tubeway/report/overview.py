"""The report's first screen: the trajectory player, the main figures and the timeline."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tubeway.report.markup import Html, data_script, tag
from tubeway.report.mission import Mission
from tubeway.report.timeline import Kind, TimelineEvent

LANES: dict[Kind, str] = {
    "burn": "Burns",
    "thrust arc": "Thrust",
    "flyby": "Flybys",
    "eclipse": "Eclipses",
}
MAX_LISTED = 60
LANE_PIXELS = 1000  # about a lane's width, within one of which two marks are drawn as one
LANE_CHARACTERS = 90  # that a lane's labels have room for in a small laptop's window
VIEWS = {"xy": "From above", "xz": "From the side", "yz": "Along x", "3d": "Oblique"}


def overview(missions: Sequence[Mission], played: dict[str, Any]) -> Html:
    """One mission, or two laid over each other. `played` is their `playback`."""
    return tag(
        "div",
        _viewer(played),
        tag("aside", _facts(missions), [_events(m, k, missions) for k, m in enumerate(missions)]),
        _timeline(missions),
        data_script(played, class_="playback"),
        class_="overview" + " pair" * (len(missions) > 1),
    )


def _viewer(played: dict[str, Any]) -> Html:
    frames = [tag("option", frame["name"]) for frame in played["frames"]]
    controls = [
        tag("select", frames, class_="frame", aria_label="Frame"),
        [
            tag("button", view.replace("d", "D"), data_view=view, title=t)
            for view, t in VIEWS.items()
        ],
        tag("button", "+", data_zoom="2", title="Zoom in"),
        tag("button", "−", data_zoom="0.5", title="Zoom out"),
    ]
    hint = "Drag to turn · Shift-drag to move · Ctrl-scroll to zoom · Double-click to fit"
    return tag(
        "div",
        tag("canvas", "The trajectory needs JavaScript.", role="img", aria_label="The trajectory"),
        tag("div", controls, class_="controls"),
        tag("output"),
        tag(
            "small",
            [tag("b", path["note"], " · ") for path in played["paths"] if path["note"]],
            hint,
        ),
        class_="viewer",
    )


def _facts(missions: Sequence[Mission]) -> Html:
    """The headline, large, and then a column of facts for each mission."""
    headlines = [
        tag("div", tag("small", f"{m.name} · {m.headline[0]}"), m.headline[1], class_=f"run-{k}")
        for k, m in enumerate(missions)
    ]
    labels = dict.fromkeys(label for mission in missions for label in mission.facts)
    rows = []
    for label in labels:
        texts = list(dict.fromkeys(mission.facts.get(label, "–") for mission in missions))
        cells = [tag("td", text, colspan=len(missions) // len(texts)) for text in texts]
        rows.append(tag("tr", tag("th", label), cells))
    notices = [tag("p", n, class_="notice") for m in missions if (n := m.metrics.get("notice"))]
    return Html(
        tag("div", headlines, class_="headline")
        + "".join(notices)
        + tag("table", rows, class_="facts")
    )


def _events(mission: Mission, index: int, missions: Sequence[Mission]) -> Html:
    """The events as a list, in which a click goes to the time of one."""
    listed = mission.highlights(MAX_LISTED)
    rows = [
        tag(
            "button",
            tag("i", class_=event.kind.split()[0]),
            tag("span", event.what, tag("small", _when(mission, event))),
            tag("span", event.size),
            data_seconds=repr(float(event.start_s)),
        )
        for event in listed
    ]
    some = f" The {len(listed)} greatest are listed." * (len(listed) < len(mission.events))
    whose = f"{mission.name}: " * (len(missions) > 1)
    return tag(
        "div", tag("p", whose, mission.event_summary, some), rows, class_=f"events run-{index}"
    )


def _when(mission: Mission, event: TimelineEvent) -> str:
    elapsed = f"{mission.units.time.removesuffix('s')} {mission.elapsed(event.start_s)}"
    return " · ".join(filter(None, [elapsed, mission.date(event.start_s)]))


def _timeline(missions: Sequence[Mission]) -> Html:
    """A lane for each kind of event that there is, over the slider and an axis of time."""
    span = max(mission.duration_s for mission in missions) or 1.0
    rows = []
    for kind, name in LANES.items():
        for index, mission in enumerate(missions):
            if events := [event for event in mission.events if event.kind == kind]:
                marks = list(_marks(mission, events, span))
                rows.append(tag("span", name, class_=f"run-{index}"))
                rows.append(tag("div", marks, class_=f"lane run-{index}"))
    speeds = [tag("option", f"{times}×", selected=times == 1) for times in (0.01, 0.1, 0.3, 1, 3)]
    controls = tag("button", "Play", class_="play"), tag("select", speeds, aria_label="Speed")
    slider = f'<input type="range" aria-label="Time" min="0" max="{span!r}" step="any">'
    rows += [tag("div", controls, class_="controls"), Html(slider)]
    rows += [tag("span", missions[0].units.time), tag("div", _ticks(missions, span), class_="axis")]
    return tag("div", rows, class_="timeline")


def _marks(mission: Mission, events: list[TimelineEvent], span: float) -> Iterator[Html]:
    """The events of one lane. The greatest get labels, as far as there is room for them."""
    groups: list[list[TimelineEvent]] = []
    for event in events:
        if groups and (event.end_s - groups[-1][0].start_s) / span * LANE_PIXELS < 1:
            groups[-1].append(event)
        else:
            groups.append([event])
    labelled: list[tuple[float, float]] = []
    for group in sorted(groups, key=lambda group: -max(event.weight for event in group)):
        event = max(group, key=lambda event: event.weight)
        left, right = group[0].start_s / span, max(event.end_s for event in group) / span
        more = f", and {len(group) - 1} more" * (len(group) > 1)
        yield tag(
            "i",
            class_=event.kind.split()[0],
            style=f"left:{left:.3%};width:{right - left:.3%}",
            title=f"{event.what}: {event.size}, {_when(mission, event)}{more}",
            data_seconds=repr(float(event.start_s)),
        )
        middle = (left + right) / 2
        words = f"{event.what.split()[0]}, " * (event.kind == "flyby") + event.size
        width = (len(words) + 2) / LANE_CHARACTERS
        start = middle * (1 - width)  # a label leans inward, so that it stays within the lane
        if all(start > end or start + width < begin for begin, end in labelled):
            labelled.append((start, start + width))
            yield tag("small", words, style=f"left:{middle:.3%};translate:-{middle:.0%}")


def _ticks(missions: Sequence[Mission], span: float) -> list[Html]:
    """Round times since the start, with their dates if there is one mission."""
    unit = missions[0].units.time_s
    steps = 10 ** np.floor(np.log10(span / unit / 7)) * np.array([1, 2, 5, 10])
    step = steps[steps >= span / unit / 7][0]
    ticks = []
    for time in np.arange(0, span / unit, step):
        date = missions[0].date(time * unit) if len(missions) == 1 else ""
        under = tag("small", date[:10] if step >= 1 else date[5:16])
        ticks.append(tag("span", f"{time:,.10g}", under, style=f"left:{time * unit / span:.3%}"))
    return ticks
