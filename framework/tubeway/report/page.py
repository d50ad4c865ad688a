"""A run's report: one HTML file that needs no network, and opens with the design."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tubeway.report import markup, notebook
from tubeway.report.digits import format_against_bound, format_value
from tubeway.report.figure import figure_json
from tubeway.report.markup import Html, Number, badge, tag
from tubeway.report.size_limit import Plots, within_limit
from tubeway.space.values import Table, Value

MAX_HEADING_METRICS = 3  # the heading is all that shows of a folded stage
HEADING_METRICS = ("dv_m_s", "days", "period_days", "jacobi")


@dataclass
class StageReport:
    """What is shown of one stage. `figures` are whatever `figure_json` takes.

    `overview` is its trajectory's, if it has one: the player, the facts and the timeline.
    """

    name: str
    use: str = ""
    seconds: float | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    meanings: Mapping[str, str] = field(default_factory=dict)
    value: Value | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    figures: Sequence[Any] = ()
    spec: Mapping[str, Any] = field(default_factory=dict)
    error: str | None = None
    overview: Html | None = None

    def heading(self, required: Sequence[str]) -> Html:
        """Its name, its plugin and its main metrics, those that have a bound first."""
        bounded = [name for name in self.metrics if f"{self.name}.{name}" in required]
        names = dict.fromkeys([*bounded, *HEADING_METRICS, *filter(self.metrics.get, self.metrics)])
        numbers = [name for name in names if isinstance(self.metrics.get(name), int | float)]
        summary = [
            tag("span", f"{name} ", tag("b", format_value(self.metrics[name], name)))
            for name in numbers[:MAX_HEADING_METRICS]
        ]
        took = None if self.seconds is None else tag("small", f"{self.seconds:,.2f} s")
        alert = (self.error or self.metrics.get("notice")) and badge("see its notice", "notice")
        return tag("h2", self.name, self.use and tag("code", self.use), alert, summary, took)

    def content(self, figures: Html) -> list[Any]:
        """What its section holds."""
        spec = json.dumps(self.spec, indent=2, default=str, ensure_ascii=False)
        keys = tag("details", tag("summary", "Resolved keys"), tag("pre", spec))
        return [
            self.error and tag("p", self.error, class_="error"),
            markup.metrics(self.metrics, self.meanings),
            figures,
            markup.value_tables(self.value),
            [markup.table_head(name, table) for name, table in self.tables.items()],
            keys if self.spec else None,
        ]


@dataclass
class RequirementReport:
    """A bound on a metric, in words, and what was found. `met` is None if the run ended first."""

    name: str
    bound: str = ""
    value: Any = None
    met: bool | None = None
    cases: str = ""

    def row(self) -> list[Any]:
        """Its cells in the table of requirements."""
        kind = {True: "met", False: "unmet", None: "unchecked"}[self.met]
        found = format_against_bound(self.value, self.name, self.bound, self.met)
        return [badge(kind + self.cases, kind), self.name, self.bound, Number(found)]


@dataclass
class Report:
    """What is shown of a run. It opens with the stage named `lead`, and folds the others."""

    title: str
    status: str = "ok"
    run: int | None = None
    error: str | None = None
    started: str = ""
    stages: Sequence[StageReport] = ()
    requirements: Sequence[RequirementReport] = ()
    scenario: str = ""
    overrides: Sequence[str] = ()
    seed: int | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    kernels: Mapping[str, str] = field(default_factory=dict)
    lead: str | None = None

    def html(self) -> str:
        """The whole file."""
        figures = {s.name: [figure_json(figure) for figure in s.figures] for s in self.stages}
        return within_limit(self._document, figures)

    def fragment(self) -> str:
        """The report as a notebook's cell shows it."""
        return notebook.framed(self.html(), 760)

    def _document(self, figures: Plots) -> str:
        first = next((stage.overview for stage in self.stages if stage.name == self.lead), None)
        opening = tag("div", self._header(), first, class_="opening" + " full" * bool(first))
        main = tag("main", list(self._sections(figures)))
        return markup.document(self.title, Html(opening + main))

    def _header(self) -> Html:
        seconds = sum(stage.seconds or 0.0 for stage in self.stages)
        facts = [self.run and f"run {self.run}", self.started, seconds and f"{seconds:,.1f} s"]
        met, count = sum(bool(r.met) for r in self.requirements), len(self.requirements)
        verdict = badge(f"{met} of {count} requirements met", "met" if met == count else "unmet")
        error = self.error
        if error and self.lead:
            error += f"\nWhat follows is from the stage '{self.lead}', which had finished."
        return markup.header(
            self.title,
            badge(self.status, self.status),
            tag("a", verdict, href="#requirements") if count else None,
            " · ".join(str(fact) for fact in facts if fact),
            error=error,
        )

    def _sections(self, figures: Plots) -> Iterator[Html]:
        required = [requirement.name for requirement in self.requirements]

        def of_stage(number: int, stage: StageReport) -> Html:
            leads = stage.name == self.lead
            return markup.section(
                f"stage-{number}",
                stage.heading(required),
                None if leads else stage.overview,
                stage.content(markup.plots(figures[stage.name])),
                unfolded=leads,
                stage=stage.name,
            )

        def other(name: str, *content: Any, unfolded: bool = False) -> Html:
            return markup.section(name.lower(), tag("h2", name), *content, unfolded=unfolded)

        numbered = list(enumerate(self.stages, 1))
        yield from (of_stage(n, stage) for n, stage in numbered if stage.name == self.lead)
        if self.requirements:
            rows = [requirement.row() for requirement in self.requirements]
            table = markup.grid(["", "metric", "bound", "found"], rows)
            yield other("Requirements", table, unfolded=True)
        if supporting := [of_stage(n, stage) for n, stage in numbered if stage.name != self.lead]:
            yield from (tag("h3", "The other stages", class_="group"), *supporting)
        if self.scenario or self.versions or self.kernels:
            yield tag("h3", "To repeat the run", class_="group")
        if self.scenario:
            changes = "\n".join(f"--set {override}" for override in self.overrides)
            yield other("Scenario", tag("pre", self.scenario), changes and tag("pre", changes))
        if self.versions or self.kernels:
            used = {**self.versions, **({} if self.seed is None else {"seed": str(self.seed)})}
            kernels = markup.grid(["kernel", "SHA-256"], self.kernels.items())
            yield other("Provenance", markup.metrics(used, {}), kernels if self.kernels else None)
