"""DuckDB doing a collector's work as its user would, with its own defaults. It verifies and syncs nothing.

It runs inside this process, so its times leave out its start, which cdnilog's include. On the other hand it
keeps no sums as it loads, so it scans every record for the figures that cdnilog takes from its rollups.
"""

import gzip
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import duckdb
from measure import Cost

Row = tuple[Any, ...]
CDNI_TYPES = {
    "date": "DATE",
    "time": "TIME",
    "time-taken": "DOUBLE",
    "sc-status": "SMALLINT",
    "sc-total-bytes": "BIGINT",
    "sc-entity-bytes": "BIGINT",
    "s-cached": "BOOLEAN",
}
BYTES = "coalesce(sc_total_bytes, sc_entity_bytes)"
BILL = f"SELECT host, time::DATE::VARCHAR, count(*), sum({BYTES}) FROM records GROUP BY ALL ORDER BY ALL"
# What the figures of a report's rows are worked out from.
FIGURES = f"""
    SELECT host, time_bucket(INTERVAL 5 MINUTES, time), sc_status, s_cached, count(*), sum({BYTES}),
        min({BYTES} / time_taken), avg({BYTES} / time_taken), max({BYTES} / time_taken)
    FROM records GROUP BY ALL"""
TOP_CONTENT = f"""
    SELECT split_part(u_uri, '?', 1), count(*), sum({BYTES}) FROM records GROUP BY 1 ORDER BY 2 DESC, 3 DESC LIMIT 10"""
SESSIONS = """
    SELECT count(*), sum(epoch(last) - epoch(first))
    FROM (SELECT min(time) AS first, max(time) AS last FROM records WHERE s_sid IS NOT NULL GROUP BY s_sid)"""
AGENTS = "SELECT cs_user_agent, count(*) FROM records GROUP BY ALL"


class Question:
    """Some queries of the view `records`, and their last answers."""

    def __init__(self, parquet: Path, *queries: str) -> None:
        self.parquet, self.queries = parquet, queries
        self.answers: list[list[Row]] = []
        self.names: list[str] = []

    def ask(self) -> Cost:
        with duckdb.connect() as db:
            cpu, wall = time.process_time(), time.monotonic()
            db.execute(f"CREATE VIEW records AS FROM '{self.parquet}'")
            self.answers = [db.execute(query).fetchall() for query in self.queries]
            cost = Cost(time.process_time() - cpu, time.monotonic() - wall, 0)
            self.names = [column[0] for column in db.description]
        return cost

    def column(self, name: str) -> list[Any]:
        """Of the last query's answer."""
        return [row[self.names.index(name)] for row in self.answers[-1]]


def first_row(parquet: Path, query: str) -> Row:
    question = Question(parquet, query)
    question.ask()
    return question.answers[0][0]


def totals(parquet: Path) -> Row:
    return first_row(parquet, f"SELECT count(*), sum({BYTES}) FROM records")


def some_session(parquet: Path) -> str:
    return str(first_row(parquet, "SELECT s_sid FROM records WHERE s_sid LIKE '58%' ORDER BY s_sid LIMIT 1")[0])


def load(query: str, parquet: Path) -> Cost:
    parquet.unlink(missing_ok=True)
    with duckdb.connect() as db:
        db.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
        cpu, wall = time.process_time(), time.monotonic()
        db.execute(f"COPY ({query}) TO '{parquet}' (COMPRESSION zstd)")
        return Cost(time.process_time() - cpu, time.monotonic() - wall, 0)


def read_csv(files: Sequence[Path], columns: dict[str, str], options: str) -> str:
    paths = [str(path) for path in files]
    usual = "compression = 'gzip', auto_detect = false, header = false, quote = '\"', nullstr = '-'"
    return f"read_csv({paths}, columns = {columns}, {usual}, {options})"


def load_cdni(files: Sequence[Path], parquet: Path) -> Cost:
    with gzip.open(files[0], "rt") as file:
        fields = next(line for line in file if line.startswith("#fields:")).split()[1:]
    to_name = str.maketrans("-(", "__", ")")
    columns = {field.translate(to_name).lower(): CDNI_TYPES.get(field, "VARCHAR") for field in fields}
    source = read_csv(files, columns, "delim = '\t', comment = '#'")
    return load(
        f"SELECT date + time AS time, split_part(u_uri, '/', 3) AS host, * EXCLUDE (date, time) FROM {source}", parquet
    )


REQUEST = """
    split_part(request, ' ', 1) AS cs_method, split_part(request, ' ', 2) AS u_uri,
    split_part(request, ' ', 3) AS protocol"""


def load_combined(files: Sequence[Path], parquet: Path) -> Cost:
    columns = dict.fromkeys(["c_ip", "ident", "login", "time", "zone", "request"], "VARCHAR")
    columns |= {"sc_status": "SMALLINT", "sc_entity_bytes": "BIGINT", "referer": "VARCHAR", "user_agent": "VARCHAR"}
    return load(
        f"""SELECT strptime(time || zone, '[%d/%b/%Y:%H:%M:%S%z]') AS time, {REQUEST}, NULL::BIGINT AS sc_total_bytes,
            * EXCLUDE (time, zone, request) FROM {read_csv(files, columns, "delim = ' '")}""",
        parquet,
    )


def load_json(files: Sequence[Path], parquet: Path) -> Cost:
    paths = [str(path) for path in files]
    return load(
        f"""SELECT {REQUEST}, bytes_sent AS sc_total_bytes, body_bytes_sent AS sc_entity_bytes,
            * EXCLUDE (request, bytes_sent, body_bytes_sent) FROM read_ndjson({paths})""",
        parquet,
    )
