"""The cases that measure a collector, most of them beside DuckDB."""

import gzip
import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import duck
import logs
import real
from bench import BINARY, LINES, Bench, Json, show
from history import compare
from measure import Cost, cpu_so_far, peak_memory

DROP = {"transport-type": "folder", "endpoint": {"path": "drop"}}
DAYS = 10


def show_beside(name: str, ours: Cost, theirs: Cost, lines: int = LINES) -> None:
    times = f"{ours.cpu:.3f} s of CPU, and DuckDB {theirs.cpu:.3f} s: {theirs.cpu / ours.cpu:.2f} times as fast"
    show(name, ours, lines, remark=times)


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def serve_feeds(bench: Bench, log: Path, names: dict[str, str], size: str) -> list[Json]:
    """Has the edge seal gzip feeds, for the hosts of each partner's name. Returns them as sources, over mutual TLS."""
    subprocess.run([BINARY, "init", "certs"], cwd=bench.folder, check=True, capture_output=True)
    address = f"127.0.0.1:{real.free_port()}"
    every = {"maximum-size": size, "interval": "9999d"}
    feed = {"clients": "collector.ucdn.example", "container-metadata": every}
    serve = {"listen": address, "tls": {"cert": "edge.pem", "key": "edge.key", "client-ca": "ca.pem"}}
    bench.edge(
        log, partners=[{"name": name, "hosts": hosts, "feed": feed} for name, hosts in names.items()], serve=serve
    )
    bench.once("edge")
    connect = {"tls": {"ca": "ca.pem", "cert": "collector.pem", "key": "collector.key"}}
    kind = {"transport-type": "FCI.LoggingPullTransportAtomFeed", "connect": connect}
    return [{"name": name, **kind, "endpoint": {"feed-href": f"https://{address}/feeds/{name}"}} for name in names]


def collector(bench: Bench) -> None:
    """Pulling a gzip feed over mutual TLS, verifying it and writing Parquet and rollups."""
    bench.configure("collector", {"sources": serve_feeds(bench, bench.log("combined"), {"one": "*"}, "50M")})
    total = bench.totals["combined"]
    files = sorted((bench.folder / "edge-state/spool").glob("*/*.file"))
    parquet = bench.folder / "duck.parquet"
    with bench.daemon("edge"):
        ours, theirs = bench.in_turns(lambda: bench.once("collector"), lambda: duck.load_cdni(files, parquet))
    bench.check_report("-c collector", LINES, total)
    assert duck.totals(parquet) == (LINES, total)
    show_beside("collector", ours, theirs)
    show_sizes(bench, parquet, LINES)
    print(f"{'  its gzip files':42} {sum(path.stat().st_size for path in files) / LINES:.1f} bytes a record")


def show_sizes(bench: Bench, parquet: Path, records: int) -> None:
    """Compacts the store, and compares its size with that of DuckDB's file."""
    store = bench.folder / "collector-state/store"
    fresh = size_of(store) / records
    show("  compacting", bench.command("compact -c collector"), records)
    ours, theirs = size_of(store) / records, parquet.stat().st_size / records
    sizes = f"{fresh:.1f} bytes a record, and {ours:.1f} once compacted"
    print(f"{'  the store':42} {sizes}: {ours / theirs:.2f} times DuckDB's {theirs:.1f}", flush=True)


def vendors(bench: Bench) -> None:
    """A CDN's own gzip logs into the store, from a folder: in the combined format, and in JSON."""
    loads: dict[str, Callable[[list[Path], Path], Cost]] = {"combined": duck.load_combined, "json": duck.load_json}
    for name, load in loads.items():
        files = write_objects(bench.log(name), bench.folder / "drop")
        settings = {"format": name, "default-host": "cdn.example"}
        bench.configure("collector", {"sources": [{"name": "vendor", **DROP, "logs": settings}]})
        parquet = bench.folder / "duck.parquet"
        ours, theirs = bench.in_turns(partial(bench.once, "collector"), partial(load, files, parquet))
        total = bench.totals[name] + (logs.HEADER_BYTES * LINES if name == "json" else 0)
        bench.check_report("-c collector", LINES, total)
        assert duck.totals(parquet) == (LINES, total)
        show_beside(f"a CDN's own logs: {name}", ours, theirs)


def write_objects(log: Path, folder: Path) -> list[Path]:
    """Splits a log into ten gzip files, old enough to be taken for whole."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    files = [folder / f"{number}.log.gz" for number in range(10)]
    with log.open("rb") as lines:
        for path in files:
            path.write_bytes(gzip.compress(b"".join(islice(lines, LINES // len(files))), compresslevel=6))
            os.utime(path, (logs.START, logs.START))
    return files


def questions(bench: Bench) -> None:
    """The bill, the full report and one session, from 20 million records of 20 hosts on ten days."""
    records, log, parquet = DAYS * LINES, bench.folder / "repeated", bench.folder / "duck.parquet"
    logs.repeat(bench.log("sites"), DAYS, log)
    shutil.rmtree(bench.folder / "drop", ignore_errors=True)
    fields = ["sc-entity-bytes", "cs(User-Agent)", "cs(Referer)", "s-cached", "s-sid"]
    packing = {"container-type": "cdni_v1", "compression": "gzip"}
    bench.edge(log, {"logging": {"transports": [{**DROP, "fields": fields, "container-metadata": packing}]}})
    bench.configure("collector", {"sources": [{"name": "dcdn", **DROP}]})
    bench.once("edge")
    log.unlink()
    files = sorted((bench.folder / "drop").rglob("*.gz"))
    show_beside(
        f"collector, {records:,} records, one run", bench.once("collector"), duck.load_cdni(files, parquet), records
    )
    show_sizes(bench, parquet, records)
    bench.check_report("-c collector --brief", records, DAYS * bench.totals["sites"])

    def ask(name: str, arguments: list[str], theirs: Callable[[], Cost]) -> str:
        ours, of_duckdb = bench.in_turns(lambda: bench.command("", *arguments), theirs)
        show_beside(name, ours, of_duckdb, records)
        return subprocess.check_output([BINARY, *arguments], cwd=bench.folder, text=True)

    report = ["report", "-c", "collector", "--format", "json"]
    bill = duck.Question(parquet, duck.BILL)
    rows = json.loads(
        ask("the bill by host and day, from rollups", [*report, "--by", "host,day", "--brief"], bill.ask)
    )["rows"]
    assert [(row["host"], row["day"], row["requests"], row["bytes"]) for row in rows] == bill.answers[0]

    full = duck.Question(parquet, duck.FIGURES, duck.TOP_CONTENT, duck.SESSIONS, duck.AGENTS)
    found = json.loads(ask("the full report", report, full.ask))
    assert [(one["url"], one["requests"], one["bytes"]) for one in found["top-content"]] == full.answers[1]
    assert found["total"]["bytes"] == sum(row[5] for row in full.answers[0])
    assert sum(found["terminals"].values()) == sum(count for _, count in full.answers[3])
    assert found["sessions"] == full.answers[2][0][0]

    session = duck.some_session(parquet)
    one = duck.Question(parquet, f"FROM records WHERE s_sid = '{session}' ORDER BY time")
    search = ["query", "-c", "collector", "--format", "json", "--where", f"s_sid = '{session}'"]
    lines = ask("one session", search, one.ask).splitlines()
    assert lines and sorted(json.loads(line)["u_uri"] for line in lines) == sorted(one.column("u_uri"))


def feeds(bench: Bench) -> None:
    """One collector daemon that catches up on 1,000 feeds, and then polls each every 30 s."""
    sources = serve_feeds(bench, bench.log("hosts"), {f"p{n}": f"site{n}.example" for n in range(1000)}, "1G")
    bench.configure("collector", {"sources": [{**source, "poll-interval": 30} for source in sources]})
    shutil.rmtree(bench.folder / "collector-state", ignore_errors=True)

    def is_done() -> bool:
        found = bench.ask("status -c collector --json")["sources"]
        return all(source["files"] and not source["backlog-files"] for source in found)

    with bench.daemon("edge"), bench.daemon("collector") as pid:
        started = time.monotonic()
        while not is_done():
            assert time.monotonic() - started < 600
            time.sleep(1)
        cpu, wall = cpu_so_far(pid), time.monotonic() - started
        time.sleep(60)
        polling = (cpu_so_far(pid) - cpu) / 60
        show("1,000 feeds", Cost(cpu, wall, peak_memory(pid)), remark=f"then {polling:.1%} of a core to poll them")
    bench.check_report("-c collector", LINES, bench.totals["hosts"])
    audit = subprocess.run(
        [BINARY, "audit", "-c", "collector", "--json"], cwd=bench.folder, capture_output=True, check=False
    )
    streams = json.loads(audit.stdout)["streams"]
    assert len(streams) == 1000 and not any(one["findings"] for one in streams)


def history(bench: Bench) -> None:
    """A collector with 100,000 and with 1,000,000 files behind it."""
    compare(100_000, 1_000_000, bench.runs)
