"""`query` and `report --where`, against DuckDB over the same Parquet. The records are made up."""

import csv
import datetime
import io
import json
import random
import subprocess
import uuid

import duckdb
import pytest
from conftest import BINARY
from test_store import Fleet, source

START = datetime.datetime(2026, 3, 1, 22, tzinfo=datetime.UTC)
FIELDS = """date time time-taken c-groupid cs-method u-uri protocol sc-status sc-total-bytes sc-entity-bytes
    s-cached s-sid s-ccid cs(User-Agent) sc(Content-Length)""".split()  # noqa: SIM905
AGENTS = ["Roku/12", "roku_12", "İstanbul ẞ", "50% off", "back\\slash", "it's", "ΣΑΣ", "x" * 70 + "a", "x" * 70 + "b"]
CAUSES = {0: "no-response", 408: "client-timeout", 444: "server-closed", 499: "client-closed"}
TEXTS = ["source", "node", "host", "u_uri", "c_groupid", "s_sid", "ccid", "user_agent", "ended_early", "c_ip", "region"]
NUMBERS = ["bytes", "sc_status", "duration_us", "sc_entity_bytes", "session_key", "terminal", "s_port"]
REGION = "nullif(regexp_extract(c_groupid, '^([A-Z]{2})(/|$)', 1), '')"


def record(chance, number):
    """Each file has hosts, sizes and sessions of its own, so that a filter can pass over some."""

    def quoted(text):
        return '"' + text.replace("%", "%25") + '"'

    def perhaps(value):
        return "-" if chance.random() < 0.1 else str(value)

    end = START + datetime.timedelta(milliseconds=chance.randrange(7_200_000) + number * 1_800_000)
    size = chance.randrange(1000) + number * 700
    return [
        *(["-", "-"] if chance.random() < 0.01 else [f"{end:%F}", f"{end:%T.%f}"[:-3]]),
        perhaps(chance.randrange(5000) / 1000),
        perhaps(chance.choice(["GB/ENG", "FR", "FR/IDF", "AS64500"])),
        chance.choice(["GET"] * 9 + ["HEAD"]),
        f"http://{chance.choice('aB')}{number % 3}.example/{int(chance.expovariate(0.1))}.ts?{chance.random()}",
        "HTTP/1.1",
        perhaps(chance.choice(["200"] * 12 + ["206", "404", "503", "000", "408", "444", "499"])),
        str(size + 200),
        str(size),
        perhaps(chance.randrange(2)),
        perhaps(quoted(f"s{chance.randrange(20) + number * 7}")),
        perhaps(quoted(chance.choice(["=live", "vod"]))) if number % 2 else "-",
        perhaps(quoted(chance.choice(AGENTS))),
        perhaps(quoted(str(size + chance.choice([0] * 9 + [1])))),
    ]


def deliver(site, name, records):
    identity = uuid.uuid4()
    head = ["#version:\tcdni/1.0", f"#UUID:\turn:uuid:{identity}", "#record-type:\tcdni_http_request_v1"]
    lines = [*head, "\t".join(["#fields:", *FIELDS]), *map("\t".join, records)]
    (site / name).mkdir(exist_ok=True)
    (site / name / str(identity)).write_bytes("".join(line + "\r\n" for line in lines).encode())
    site.once("collector")


class Store:
    """Two CDNs' files and one edge's, which overlap across a midnight."""

    def __init__(self, site):
        self.site, self.records, chance = site, [], random.Random(16)
        site.edge({"logging": {"transports": [{"transport-type": "folder", "endpoint": {"path": "own"}}]}})
        site.log(50)
        site.once("edge")
        for name in ["one", "two"]:
            (site / name).mkdir()
        site.configure("collector", sources=[source(name) for name in ["one", "two", "own"]])
        for number in [3, 0, 4, 1, 5, 2]:
            records = [record(chance, number) for _ in range(150)]
            deliver(site, ["one", "two"][number % 2], records)
            self.records += records
        self.database = duckdb.connect()
        files = f"read_parquet('{site.folder}/collector-state/store/*/*/*.parquet', hive_partitioning = true)"
        self.sql("SET TimeZone = 'UTC'")
        self.sql(f"CREATE VIEW stored AS SELECT * EXCLUDE (date) FROM {files}")
        self.sql(f"CREATE VIEW r AS SELECT *, {REGION} AS region, epoch_us(time) AS us FROM stored")

    def sql(self, query):
        return self.database.execute(query).fetchall()

    def rows(self, *more):
        return rows(self.site, *more)

    def report(self, *more):
        return json.loads(self.site.run("report", "-c", "collector", "--json", *more))


def rows(site, *more, role="collector"):
    return [json.loads(line) for line in site.run("query", "-c", role, "--json", *more).splitlines()]


def micros(text):
    epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
    return text and (datetime.datetime.fromisoformat(text) - epoch) // datetime.timedelta(microseconds=1)


@pytest.fixture
def store(site):
    return Store(site)


class Filters:
    """Makes filters at random, with values that the store has and values near them."""

    def __init__(self, store, seed):
        self.chance = random.Random(seed)
        columns = [*TEXTS, *NUMBERS, "us", "s_cached"]
        self.values = {
            name: [value for (value,) in store.sql(f"SELECT DISTINCT {name} FROM r WHERE {name} NOTNULL ORDER BY 1")]
            for name in columns
        }

    def known(self, column):
        return self.chance.choice(self.values[column] or [1 if column in NUMBERS else "none"])

    def value(self, column):
        pick = self.chance.choice
        if self.chance.random() < 0.03:
            return "NULL"
        if column == "s_cached":
            return pick(["true", "FALSE", "'t'", "'no'"])
        if column == "time":
            zone = datetime.timezone(datetime.timedelta(minutes=pick([0, 60, -330])))
            time = datetime.datetime.fromtimestamp(self.known("us") / 1e6, datetime.UTC)
            zoned = time.astimezone(zone).isoformat()
            return pick([f"'{zoned}'", f"timestamptz '{zoned}'", f"'{time:%F %H:%M}'", f"date '{time:%F}'"])
        value = self.known(column)
        if column in TEXTS:
            return "'" + pick([value, value, value, value[:-1], value.upper()]).replace("'", "''") + "'"
        near = [f"{value}.5", f"{value}.0", f"{value / 10}e1", f"-{value}"] if column != "session_key" else []
        return str(pick([value, value, value + 1, f"'{value}'", *near]))

    def pattern(self, column):
        text, escape = self.known(column), self.chance.choice(["", "\\", "!"])
        pattern = ""
        for character in text:
            own = escape + character if character in f"%_{escape}" else character
            pattern += self.chance.choices([own, "_", "%", own.swapcase()], [30, 3, 2, 1])[0]
        return "'" + pattern.replace("'", "''") + "'" + (f" escape '{escape}'" if escape else "")

    def test(self):
        pick = self.chance.choice
        column = pick([*TEXTS, *NUMBERS, "time", "time", "s_cached"])
        name, negation = pick([column, column.upper(), f'"{column}"']), pick(["", "not "])
        operator = pick(["=", "=", "<>", "!=", "<", "<=", ">", ">="])
        one, other = self.value(column), self.value(column)
        tests = [
            f"{name} {operator} {one}",
            f"{one} {operator} {name}",
            f"{name} {negation}in ({one}, {other})",
            f"{name} {negation}between {one} and {other}",
            f"{name} is {negation}null",
            f"{name} is {negation}distinct from {one}",
        ]
        if column in TEXTS:
            tests += [f"{name} {negation}{like} {self.pattern(column)}" for like in ["like", "ilike", "ILIKE"]]
        if column in NUMBERS:
            tests.append(f"{name} {operator} {pick(NUMBERS)}")
        if column == "s_cached":
            tests += [name, f"{name} is {negation}true", f"{name} = 1"] * 2
        return pick(tests)

    def make(self, depth=2):
        if depth == 0 or self.chance.random() < 0.3:
            return self.test()
        form = self.chance.choice(["{} and {}", "{} OR {}", "({}) and ({})", "not ({} or {})", "not {} and {}"])
        return form.format(self.make(depth - 1), self.make(depth - 1))


def test_random_filters_choose_the_rows_that_duckdb_does(site, store):
    filters, partial = Filters(store, 7937), 0
    for turn in range(120):
        if turn == 80:
            site.run("compact", "-c", "collector")
        where = filters.make()
        found = [(micros(row["time"]), row["u_uri"]) for row in store.rows("--fields=time,u_uri", f"--where={where}")]
        expected = store.sql(f"SELECT us, u_uri FROM r WHERE {where} ORDER BY us NULLS LAST")
        assert [time for time, _ in found] == [time for time, _ in expected] and set(found) == set(expected), where
        total = store.report("--brief", f"--where={where}")["total"]
        sums = store.sql(f"SELECT count(*), coalesce(sum(bytes), 0) FROM r WHERE {where}")
        assert [(total["requests"], total["bytes"])] == sums, where
        partial += 0 < len(found) < 950
    assert partial > 60


def test_each_format_holds_what_the_store_does(site, store):
    for name in ["rows.parquet", "rows.json"]:
        site.run("query", "-c", "collector", "-o", name)
    types = {name: kind for name, kind, *_ in store.sql("DESCRIBE stored")}
    for table in [f"'{site / 'rows.parquet'}'", f"read_json('{site / 'rows.json'}', columns = {types})"]:
        written = f"SELECT {', '.join(types)} FROM {table}"
        assert store.sql(f"SELECT count(*) FROM ({written})") == [(950,)]
        assert store.sql(f"SELECT count(*) FROM ({written} EXCEPT ALL FROM stored)") == [(0,)]
    text = site.run("query", "-c", "collector", "--format", "csv").decode()
    cells = [(row["u_uri"], row["user_agent"], row["ccid"]) for row in csv.DictReader(io.StringIO(text))]
    plain = "SELECT u_uri, coalesce(user_agent, ''), coalesce(replace(ccid, '=', '''='), '') FROM r"
    assert sorted(cells) == sorted(store.sql(plain))
    assert store.sql("SELECT DISTINCT source, node FROM r ORDER BY 1") == [
        ("one", None),
        ("own", "edge"),
        ("two", None),
    ]
    ids = store.sql(f"SELECT field_id FROM parquet_schema('{site.folder}/collector-state/store/*=own/*/*') OFFSET 1")
    assert ids == [(place,) for place in range(1, len(types))]


def cause(record):
    values = dict(zip(FIELDS, record, strict=True))
    status, promised = values["sc-status"], values["sc(Content-Length)"].strip('"')
    if status in ("200", "206") and values["cs-method"] == "GET" and promised != "-":
        return "short-body" if int(values["sc-entity-bytes"]) < int(promised) else None
    return CAUSES.get(int(status)) if status != "-" else None


def test_early_endings_are_those_of_the_logs_and_each_row_has_every_figure(site, store):
    causes = [*filter(None, map(cause, store.records))]
    assert store.report()["ended-early"] == {name: causes.count(name) for name in [*CAUSES.values(), "short-body"]}
    period = ["--from", "2026-03-01", "--to", "2026-03-03"]
    for keys, column in [("region,day", "region"), ("c-groupid,day", "c_groupid")]:
        report = store.report("--by", keys, *period)
        assert len(report["rows"]) >= 6
        for row in report["rows"]:
            key = row[keys.partition(",")[0]]
            own = f"FROM r WHERE coalesce({column}, '') = '{key or ''}' AND time::date = '{row['day']}'"
            spans = f"""WITH s AS (SELECT min(us - coalesce(duration_us, 0)) AS a, max(us) AS z
                {own} AND s_sid NOTNULL GROUP BY s_sid)"""
            most = "max((SELECT count(*) FROM s AS o WHERE o.a <= s.a AND o.z >= s.a))"
            figures = [row[name] for name in ["sessions", "max-simultaneous-sessions", "mean-simultaneous-sessions"]]
            expected = store.sql(f"{spans} SELECT nullif(count(*), 0), {most}, sum(z - a) / 864e8 FROM s")
            assert figures == pytest.approx(expected[0])
            top = f"SELECT split_part(u_uri, '?', 1), count(*), sum(bytes) {own} GROUP BY 1 ORDER BY 2 DESC, 3 DESC"
            leaders = store.sql(top)
            found = [tuple(content.values()) for content in row["top-content"]]
            assert [sums for _, *sums in found] == [sums for _, *sums in leaders[:10]] and set(found) <= set(leaders)
            endings = f"SELECT ended_early, count(*) {own} AND ended_early NOTNULL GROUP BY 1"
            assert row["ended-early"] == dict(store.sql(endings))
            assert sum(row["terminals"].values()) == row["requests"]
    text = site.run("report", "-c", "collector", "--format", "csv", "--full", "--by", keys, *period).decode()
    cells = [(int(row["sessions"] or 0), int(row["ended-early"])) for row in csv.DictReader(io.StringIO(text))]
    assert cells == [(row["sessions"] or 0, sum(row["ended-early"].values())) for row in report["rows"]]


def test_a_row_with_more_urls_than_its_share_of_memory_has_exact_leaders(site):
    chance = random.Random(5)
    paths = [f"{chance.randrange(3)}" if number % 4 == 0 else f"rare{number}" for number in range(2000)]
    urls = [f"http://h{number}.example/" for number in range(4000)] + [f"http://busy.example/{path}" for path in paths]
    site.configure("collector", sources=[source("one")])
    deliver(site, "one", [[*plain[:5], url, *plain[6:]] for url in urls for plain in [record(chance, 0)]])
    report = json.loads(site.run("report", "-c", "collector", "--json", "--by", "host"))
    leaders = {content["url"]: content["requests"] for content in report["rows"][0]["top-content"][:3]}
    assert leaders == {f"http://busy.example/{path}": paths.count(path) for path in "012"}
    assert all(row["top-content"][0]["url"] == f"http://{row['host']}/" for row in report["rows"][1:])
    report = json.loads(site.run("report", "-c", "collector", "--json", "--by", "host,minute,status,cache"))
    assert "more than 5,000 rows" in str(report["notes"]) and "top-content" not in report["rows"][0]


def test_a_session_is_one_row_across_cdns(site, store):
    sums = {
        "s_sid": "s_sid",
        "start": "min(us - coalesce(duration_us, 0))",
        "end": "max(us)",
        "requests": "count(*)",
        "bytes": "sum(bytes)",
        "failures": "count(*) FILTER (sc_status >= 400)",
        "ended_early": "count(ended_early)",
        "cache_hits": "count(*) FILTER (s_cached)",
        "cache_misses": "count(*) FILTER (NOT s_cached)",
        "throughput_bps": "sum(bytes) FILTER (duration_us > 0) * 8000000 // sum(duration_us)",
        "sources": "string_agg(DISTINCT source, ',' ORDER BY source)",
        "hosts": "string_agg(DISTINCT host, ',' ORDER BY host)",
        "first_uri": "first(u_uri ORDER BY us NULLS LAST)",
    }
    for where in ["true", "source = 'two' and bytes > 1500"]:
        found = store.rows("--sessions", "--where", where)
        found = [tuple(micros(row[name]) if name in ("start", "end") else row[name] for name in sums) for row in found]
        chosen = f"FROM r WHERE s_sid NOTNULL AND {where} GROUP BY s_sid ORDER BY 2"
        assert found == store.sql(f"SELECT {', '.join(sums.values())} {chosen}")
    assert store.rows("--sessions", "--limit", 3) == store.rows("--sessions")[:3]
    assert "records have no session id" in site.said
    assert any(row["sources"] == "one,two" for row in store.rows("--sessions"))


def test_a_bucket_is_searched_by_its_indexes_and_followed_from_another_machine(site, minio):
    fleet, chance = Fleet(site, minio), random.Random(3)
    fleet.collector("collector", source("one"))
    files = [
        [record(chance, number) for _ in range(count)] for number, count in [(4, 12_000), (5, 30), (6, 30), (0, 30)]
    ]
    uris = [sorted(record[5] for record in records) for records in files]
    deliver(site, "one", files[0])
    command = [BINARY, "query", "-c", "reader", "--json", "--follow", "--fields=u_uri", "--limit=12090"]
    follower = subprocess.Popen(command, cwd=site.folder, stdout=subprocess.PIPE)
    site.daemons.append(follower)
    for number, expected in enumerate(uris):
        if number > 0:
            deliver(site, "one", files[number])
            site.run("compact", "-c", "collector")
        assert sorted(json.loads(follower.stdout.readline())["u_uri"] for _ in expected) == expected
    assert follower.wait() == 0
    session = sorted(record[5] for records in files for record in records if record[11] == '"s30"')
    assert sorted(row["u_uri"] for row in rows(site, "--where", "s_sid = 's30'", role="reader")) == session

    # With its rows damaged, only its index can show that the large file lacks a session.
    objects = fleet.s3.list_objects_v2(Bucket=fleet.bucket, Prefix="logs/source=")["Contents"]
    key = max(objects, key=lambda found: found["Size"])["Key"]
    body = fleet.s3.get_object(Bucket=fleet.bucket, Key=key)["Body"].read()
    fleet.s3.put_object(Bucket=fleet.bucket, Key=key, Body=body[:10] + bytes(100) + body[110:])
    assert rows(site, "--where", "s_sid = 's30x'", role="reader") == []
    site.run("query", "-c", "reader", "--where", "s_sid = 's30'", status=1)
