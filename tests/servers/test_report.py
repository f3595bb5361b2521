"""Each figure of a report, against DuckDB over the same Parquet."""

import csv
import html.parser
import io
import json
import random
import re

import duckdb
import pytest
from real import ROOT

HOSTILE = "=<script>alert(1)</script>"
AGENTS = {"Roku/DVP-12.5": "tv", "Mozilla/5.0 (iPhone)": "phone", "Mozilla/5.0 (Windows NT 10.0)": "computer"}
START, HOURS = 1772366400, 10


@pytest.fixture
def store(site):
    chance, lines = random.Random(6), []
    for _ in range(20_000):
        second = chance.triangular(0, HOURS * 3600, 6 * 3600)
        host, status = chance.choice(["a.example", "b.example"]), chance.choice([200] * 30 + [206, 304, 404, 503])
        url = f"/{int(chance.expovariate(0.05))}.ts?CMCD=sid%3D%22{int(second) // 900}-{chance.randrange(9)}%22"
        size, took, cache = (
            chance.randrange(10**7),
            chance.randrange(3000) / 1000,
            chance.choice(["HIT"] * 4 + ["MISS", "-"]),
        )
        lines.append(f'{START + second:.3f} {took} {host} {url} {status} {size} {cache} "{chance.choice([*AGENTS])}"\n')
    (site / "logs/log").write_text("".join(sorted(lines)))
    log_format = '$msec $request_time $host $request_uri $status $bytes_sent $upstream_cache_status "$http_user_agent"'
    place = {"transport-type": "folder", "endpoint": {"path": "drop"}}
    partner = {
        "ccid": [{"host": "a.example", "ccid": HOSTILE}],
        "logging": {"transports": [{**place, "fields": "all"}]},
    }
    site.edge(partner, {"log-format": log_format})
    site.configure("collector", sources=[{"name": "dcdn", **place}])
    site.once("edge")
    site.once("collector")
    database = duckdb.connect()
    files = f"read_parquet('{site.folder}/collector-state/store/**/*.parquet')"
    database.sql(
        f"CREATE VIEW r AS SELECT *, epoch_us(time) AS us, bytes * 8e6 / nullif(duration_us, 0) AS rate FROM {files}"
    )
    return lambda query: database.sql(query).fetchall()


def test_each_figure_matches_duckdb(site, store):
    period = ["--from", "2026-03-01T12:00", "--to", "2026-03-02"]
    report = json.loads(site.run("report", "-c", "collector", "--format", "json", "--by", "host", *period))
    sums = {
        "requests": "count(*)",
        "bytes": "sum(bytes)",
        "cache-hit-ratio": "avg(s_cached::int)",
        "byte-hit-ratio": "sum(bytes) FILTER (s_cached) / sum(bytes) FILTER (s_cached IS NOT NULL)",
        "success-ratio": "avg((sc_status < 400)::int)",
        "min-throughput-bps": "min(rate)",
        "mean-throughput-bps": "avg(rate)",
        "max-throughput-bps": "max(rate)",
    }
    for row, where in [(report["total"], "true"), *((row, f"host = '{row['host']}'") for row in report["rows"])]:
        assert [row[name] for name in sums] == pytest.approx(
            store(f"SELECT {','.join(sums.values())} FROM r WHERE {where}")[0], rel=1e-12
        )
        buckets = f"""SELECT coalesce(sum(bytes), 0) * 8 / 300 AS bps FROM range({START // 300}, {START // 300 + 144}) AS b(n)
            LEFT JOIN r ON us // 300000000 = n AND {where} GROUP BY n"""
        assert (row["p95-bps"], row["peak-bps"]) == pytest.approx(
            store(f"SELECT quantile_disc(bps, 0.95), max(bps) FROM ({buckets})")[0]
        )
        assert row["failures"] == dict(
            store(f"SELECT sc_status::text, count(*) FROM r WHERE sc_status >= 400 AND {where} GROUP BY 1")
        )
    top = store(
        "SELECT split_part(u_uri, '?', 1), count(*), sum(bytes) FROM r GROUP BY 1 ORDER BY 2 DESC, 3 DESC LIMIT 10"
    )
    assert [tuple(content.values()) for content in report["top-content"]] == top
    assert report["terminals"] == {
        AGENTS[agent]: count for agent, count in store("SELECT user_agent, count(*) FROM r GROUP BY 1")
    }
    sessions = "WITH s AS (SELECT min(us - duration_us) AS a, max(us) AS z FROM r GROUP BY s_sid)"
    most = "SELECT max((SELECT count(*) FROM s AS o WHERE o.a <= s.a AND o.z >= s.a))"
    expected = store(f"{sessions} {most}, sum(z - a) / 43200e6, count(*) FROM s")[0]
    assert (
        report["max-simultaneous-sessions"],
        report["mean-simultaneous-sessions"],
        report["sessions"],
    ) == pytest.approx(expected)
    sent = json.loads(site.run("report", "-c", "edge", "--partner", "one", "--format", "json", *period))["total"]
    assert all(sent[name] == report["total"][name] for name in ["requests", "bytes", "p95-bps", "peak-bps"])


def test_the_manuals_duckdb_recipe_gives_the_reports_totals(site, store, monkeypatch):
    monkeypatch.chdir(site.folder)
    recipe = re.search(r"```sql\n(.*?)```", (ROOT / "docs/reference/store.md").read_text(), re.DOTALL)[1]
    assert duckdb.sql(recipe).fetchall() == [("dcdn", *site.total())]


def test_a_partners_text_stays_text_in_a_page_and_a_spreadsheet(site, store):
    rows = list(
        csv.DictReader(io.StringIO(site.run("report", "-c", "collector", "--format", "csv", "--by", "ccid").decode()))
    )
    assert [(row["ccid"], int(row["requests"])) for row in rows] == store(
        "SELECT coalesce('''' || ccid, ''), count(*) FROM r GROUP BY ccid ORDER BY ccid"
    )
    tags, texts, parser = set(), [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(site.run("report", "-c", "collector", "--format", "html", "--by", "ccid").decode())
    assert HOSTILE in texts and "svg" in tags and "script" not in tags
