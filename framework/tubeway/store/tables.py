"""The store's current schema. `migrations` upgrades an older store to it."""

import json
from typing import Any

import sqlalchemy as sa
from sqlalchemy import Column, DateTime, Double, Integer, LargeBinary, Text


class Json(sa.TypeDecorator[Any]):
    """JSON as text, which keeps the order of keys and holds NaN in every database."""

    impl, cache_ok = Text, True

    def process_bind_param(self, value: Any, dialect: Any) -> str:
        return json.dumps(value, default=str)

    def process_result_value(self, value: Any, dialect: Any) -> Any:
        return json.loads(value)


class SafeText(sa.TypeDecorator[str]):
    """A user's text, without what some database refuses: NUL, and halves of surrogate pairs."""

    impl, cache_ok = Text, True

    def process_bind_param(self, value: str | None, dialect: Any) -> str | None:
        return value and value.replace("\0", "").encode(errors="replace").decode()


# A sweep adds stages by the hundred thousand. SQLite's INTEGER has 64 bits already.
StageId = sa.BigInteger().with_variant(Integer, "sqlite")


def _foreign_key(table: str, **options: Any) -> Column[int]:
    key = sa.ForeignKey(f"{table}s.id", ondelete="CASCADE")
    kind = StageId if table == "stage" else Integer
    return Column(f"{table}_id", kind, key, nullable=False, **options)


schema = sa.MetaData()

runs = sa.Table(
    "runs",
    schema,
    Column("id", Integer, primary_key=True),
    Column("title", SafeText, nullable=False),
    Column("source", SafeText, nullable=False),
    Column("scenario", SafeText, nullable=False),
    Column("overrides", Json, nullable=False),
    Column("seed", sa.BigInteger, nullable=False),
    Column("integrator", Text, nullable=False),
    Column("versions", Json, nullable=False),
    Column("provenance", Json, nullable=False),
    Column("status", Text, nullable=False),
    Column("error", SafeText),
    Column("requirements", Json, nullable=False),
    Column("started", DateTime, nullable=False),
    Column("seconds", Double),
    Column("host", Text, nullable=False),
    Column("pid", Integer, nullable=False),
    Column("heartbeat", DateTime, nullable=False),
    sqlite_autoincrement=True,
)

cases = sa.Table(
    "cases",
    schema,
    _foreign_key("run", primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("settings", Json, nullable=False),
    Column("status", Text, nullable=False),
    Column("error", SafeText),
    Column("requirements", Json, nullable=False),
)

stages = sa.Table(
    "stages",
    schema,
    Column("id", StageId, primary_key=True),
    _foreign_key("run"),
    Column("case_number", Integer),
    Column("name", Text, nullable=False),
    Column("plugin", Text, nullable=False),
    Column("spec", Json, nullable=False),
    Column("fingerprint", Text, index=True),
    Column("seconds", Double, nullable=False),
    Column("reused", sa.Boolean, nullable=False),
    Column("metrics", Json, nullable=False),
    sa.Index("ix_stages_run_id_case_number", "run_id", "case_number"),
    sqlite_autoincrement=True,  # a loaded run reads its results later, by these ids
)

metrics = sa.Table(
    "metrics",
    schema,
    _foreign_key("stage", primary_key=True),
    Column("name", Text, primary_key=True),
    Column("item", Integer, primary_key=True),
    Column("value", Double),
    sa.Index("ix_metrics_name_value", "name", "value"),
)

results = sa.Table(
    "results",
    schema,
    _foreign_key("stage", primary_key=True),
    Column("arrays", LargeBinary, nullable=False),
    Column("figures", LargeBinary),
)
