"""The report of `tubeway diff`: two runs, laid over each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tubeway.report import markup
from tubeway.report.digits import format_distinct, format_exact, format_value, is_key
from tubeway.report.figure import figure_json
from tubeway.report.markup import Html, Number, badge, tag
from tubeway.report.overlay import overlay_figures
from tubeway.report.page import Report, StageReport
from tubeway.report.size_limit import Plots, within_limit


def change_row(name: str, one: Any, other: Any) -> list[str]:
    """A difference for reading: its name, the two values, and the second less the first."""
    texts = (
        (format_exact(one), format_exact(other))
        if is_key(name)
        else format_distinct(one, other, name)
    )
    change = ""
    if all(isinstance(x, int | float) and not isinstance(x, bool) for x in (one, other)):
        change = "+" * (other > one) + format_value(other - one, name)
    return [name, *texts, change]


@dataclass
class Comparison:
    """Two runs' reports and their `names`, how they differ, and the `overviews` of their designs.

    There is one overview if the designs share a frame, and otherwise one for each.
    """

    reports: Sequence[Report]
    names: Sequence[str]
    differences: Mapping[str, Sequence[Any]]
    overviews: Sequence[Html]

    def html(self) -> str:
        """The whole file."""
        figures = {}
        for name, pair in self._stages().items():
            first, second = ([figure_json(f) for f in s.figures] if s else [] for s in pair)
            figures[name] = list(overlay_figures(first, second, self.names))
        return within_limit(self._document, figures)

    def _stages(self) -> dict[str, list[StageReport | None]]:
        """Each stage as the two runs have it, those that lead first."""
        known = [{stage.name: stage for stage in report.stages} for report in self.reports]
        names = [*(report.lead for report in self.reports), *known[0], *known[1]]
        return {name: [stages.get(name) for stages in known] for name in names if name}

    def _document(self, figures: Plots) -> str:
        title = " against ".join(dict.fromkeys(report.title for report in self.reports))
        facts = [
            [badge(name, f"run-{index}"), badge(report.status, report.status)]
            for index, (name, report) in enumerate(zip(self.names, self.reports, strict=True))
        ]
        apart = "The designs have no frame in common, so each is shown alone."
        errors = [
            f"{n}: {r.error}" for n, r in zip(self.names, self.reports, strict=True) if r.error
        ]
        header = markup.header(
            title, facts, apart * (len(self.overviews) > 1), error="\n".join(errors)
        )
        full = " full" * (len(self.overviews) == 1)
        opening = tag("div", header, self.overviews, class_="opening" + full)
        return markup.document(title, Html(opening + tag("main", list(self._sections(figures)))))

    def _sections(self, figures: Plots) -> Iterator[Html]:
        rows = [change_row(name, *pair) for name, pair in self.differences.items()]
        cells = [[name, *map(Number, rest)] for name, *rest in rows]
        table = markup.grid(["", *self.names, "change"], cells)
        content = table if rows else tag("p", "The runs do not differ.")
        yield markup.section("differences", tag("h2", "Differences"), content, unfolded=True)
        for number, (name, pair) in enumerate(self._stages().items(), 1):
            owners = [run for run, stage in zip(self.names, pair, strict=True) if stage]
            changed = any(
                key.removeprefix("stages.").startswith(f"{name}.") for key in self.differences
            )
            state = f"only in {owners[0]}" if len(owners) == 1 else "differs" if changed else "same"
            burns = [
                [tag("h3", run, class_="group"), table]
                for run, stage in zip(self.names, pair, strict=True)
                if stage and (table := markup.value_tables(stage.value))
            ]
            yield markup.section(
                f"stage-{number}",
                tag("h2", name, badge(state, "notice" * (state != "same"))),
                markup.plots(figures[name]),
                burns,
                unfolded=number == 1,
                stage=name,
            )
