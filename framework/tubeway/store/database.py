"""Opening the database: its address, its schema's version, and its failures in plain words."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from tubeway.errors import InputError, StoreError

MIGRATIONS = Path(__file__).with_name("migrations")
REVISIONS = sorted(path.name[:4] for path in MIGRATIONS.glob("versions/[0-9]*.py"))
_SCHEMA_LOCK = 0x74756265  # any number that all writers agree on
_REMEDIES = {
    "disk is full|no space left|disk i/o error": "The disk may be full. Free some space",
    "read-?only|permission denied": "It is read-only. Make it and its folder writable",
    "not a database|malformed": "It is damaged, or it is not a store. Move it aside",
    "unable to open": "Check that its folder exists and is writable",
    "already exists": "It holds another program's tables. Give tubeway a database of its own",
    "is locked": "Another program holds it. Close that program",
}


class Database:
    """A store's address, and transactions on it. It is opened at the first of them."""

    def __init__(self, address: str | os.PathLike[str] | None = None) -> None:
        address = os.fspath(address or os.environ.get("TUBEWAY_STORE") or "tubeway.db")
        self.name = re.sub(r"(://[^:/]*:).*@", r"\1***@", address)
        self.name = re.sub(r"(?i)(password=|pwd=)[^&]*", r"\1***", self.name)
        self.url = self._parse(address)
        self.sqlite = self.url.get_backend_name() == "sqlite"
        self._engine: sa.Engine | None = None
        self._migrated = False  # whether it is known to have the current schema

    def _parse(self, address: str) -> sa.URL:
        if "://" not in address:
            return sa.URL.create("sqlite", database=str(Path(address).expanduser().absolute()))
        try:
            url = sa.make_url(re.sub("^postgres(ql)?://", "postgresql+psycopg://", address))
        except (sa.exc.ArgumentError, ValueError):
            url = None
        if url is None or "@" in (url.host or ""):
            raise InputError(
                f"The store '{self.name}' is not a path or a URL such as "
                "postgresql://USER:PASSWORD@HOST/DATABASE. In a password, write @ as %40."
            )
        return url

    @property
    def files(self) -> list[Path]:
        """The file of a SQLite store and its journals, whether or not they exist yet."""
        if not (self.sqlite and self.url.database):
            return []
        path = Path(self.url.database.removeprefix("file:")).resolve()
        return [Path(f"{path}{ending}") for ending in ("", "-journal", "-wal", "-shm")]

    @property
    def blank(self) -> bool:
        """Whether tubeway has never written to it. Asking makes neither a file nor a table."""
        if self._migrated:
            return False
        is_file = self.sqlite and self.url.database and "uri" not in self.url.query
        if is_file and not Path(str(self.url.database)).exists():
            return True
        with self._connected(write=False) as connection:
            return self._revision(connection) is None

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[sa.Connection]:
        """A transaction on the store, which is first migrated to the current schema."""
        if not self._migrated:
            self._migrate()
            self._migrated = True
        with self._connected(write) as connection:
            yield connection

    def close(self) -> None:
        """Give up the connections. Another transaction makes new ones."""
        if self._engine:
            self._engine.dispose()

    @contextmanager
    def _connected(self, write: bool) -> Iterator[sa.Connection]:
        self._engine = self._engine or self._open()
        try:
            with self._engine.begin() as connection:
                if self.sqlite:  # a reader that later asks to write would fail, not wait
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
        except sa.exc.SQLAlchemyError as error:
            raise StoreError(self._explain(error)) from None

    def _open(self) -> sa.Engine:
        timeouts = {"sqlite": {"timeout": 60}, "postgresql": {"connect_timeout": 10}}
        options = timeouts.get(self.url.get_backend_name(), {})
        try:
            engine = sa.create_engine(self.url, connect_args=options, pool_pre_ping=not self.sqlite)
        except (ImportError, sa.exc.NoSuchModuleError):
            raise InputError(
                f"No driver for the store '{self.name}' is installed. "
                "For PostgreSQL, install tubeway's extra 'postgres'."
            ) from None
        except (sa.exc.ArgumentError, ValueError) as error:
            raise InputError(self._explain(error)) from None
        if self.sqlite:
            sa.event.listen(engine, "connect", _prepare_sqlite)
        return engine

    def _revision(self, connection: sa.Connection) -> str | None:
        names, revision = sa.inspect(connection).get_table_names(), None
        if "alembic_version" in names:
            revision = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
        if revision not in (*REVISIONS, None):
            raise InputError(
                f"The store '{self.name}' was written by a newer tubeway, or by another program: "
                f"its format is {revision}, and this tubeway knows up to {REVISIONS[-1]}. It is "
                "untouched. Upgrade tubeway, or name another store with --store."
            )
        ours = revision is not None and {"runs", "stages", "results"} <= set(names)
        if not ours and (revision or (self.sqlite and _has_foreign_content(connection))):
            raise InputError(
                f"'{self.name}' holds another program's tables, and is untouched. "
                "Name a store of tubeway's own with --store."
            )
        return revision

    def _migrate(self) -> None:
        with self._connected(write=False) as connection:
            if self._revision(connection) == REVISIONS[-1]:
                return
        from alembic import command, config

        with self._connected(write=True) as connection:
            if connection.dialect.name == "postgresql":
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SCHEMA_LOCK)))
            self._revision(connection)  # a newer tubeway may have had the lock first
            settings = config.Config(attributes={"connection": connection})
            settings.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
            command.upgrade(settings, "head")

    def _explain(self, error: Exception) -> str:
        cause = (str(getattr(error, "orig", None) or error) or "no reason").splitlines()[0]
        if self.url.password:
            cause = re.sub(rf"(?<!\w){re.escape(self.url.password)}(?!\w)", "***", cause)
        remedies = (remedy for sign, remedy in _REMEDIES.items() if re.search(sign, cause.lower()))
        remedy = next(remedies, "Check its address and that its server is up")
        return f"The store '{self.name}' failed: {cause}. {remedy}, or name another with --store."


def _has_foreign_content(connection: sa.Connection) -> bool:
    """Whether any program has put anything into a SQLite file, or its mark on it."""
    asked = ["SELECT count(*) FROM sqlite_master", "PRAGMA application_id", "PRAGMA user_version"]
    return any(connection.exec_driver_sql(question).scalar() for question in asked)


def _prepare_sqlite(connection: Any, _: Any) -> None:
    connection.isolation_level = None  # so that `_connected` starts transactions, for DDL too
    connection.execute("PRAGMA foreign_keys = ON")
