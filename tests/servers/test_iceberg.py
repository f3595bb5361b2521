"""PyIceberg and Spark read the store as a table, while collectors write it, rewrite it and are killed."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from pathlib import Path

import duckdb
import pytest
from pyiceberg.table import StaticTable
from real import ROOT, TOOLS, wait_until
from test_rewriting import collect, deliver, killed, lines
from test_store import Fleet, source

# Arrow's S3 client would otherwise ask a metadata address for its region.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
PYICEBERG, SPARK = re.findall(r"```python\n(.*?)```", (ROOT / "docs/reference/iceberg.md").read_text(), re.DOTALL)
# It follows the manual's recipe, and answers each line of its input.
SPARK_ANSWERS = """
import json, sys
print("ready", flush=True)
for line in sys.stdin:
    location, sql = json.loads(line)
    try:
        spark.read.format("iceberg").load(location).createOrReplaceTempView("logs")
        answer = [list(row) for row in spark.sql(sql).collect()]
    except Exception as error:
        answer = str(error)
    print(json.dumps(answer, default=str), flush=True)
"""


class Store:
    """A local store, or one in a bucket."""

    def __init__(self, site, fleet=None, state="a-state"):
        self.site, self.fleet, self.keys = site, fleet, {}
        self.location = f"s3://{fleet.bucket}/logs" if fleet else str(site / state / "store")
        if fleet:
            server = fleet.server
            keys = {"endpoint": f"http://{server.address}", "region": server.region}
            keys |= {"access-key-id": server.key, "secret-access-key": server.secret}
            self.keys = {f"s3.{key}": value for key, value in keys.items()}

    def collector(self, role, *sources, **store):
        if self.fleet:
            self.fleet.collector(role, *sources, **{"iceberg": True, **store})
        else:
            self.site.configure(role, sources=sources, store={"iceberg": True, **store})

    def table(self):
        return StaticTable.from_metadata(self.location, self.keys)

    def ids(self):
        return ids(self.table())

    def files(self, pattern):
        if self.fleet:
            names = self.fleet.keys("logs/")
        else:
            names = [str(path) for path in Path(self.location).rglob("*") if path.is_file()]
        return sorted(name for name in names if re.search(pattern, name))

    def age(self):
        """Makes a local table's files two hours older."""
        for path in map(Path, self.files("/metadata/")):
            os.utime(path, (0, path.stat().st_mtime - 7200))

    def recipe(self, text):
        """The command and the environment that run one of the manual's recipes."""
        server = self.fleet.server
        text = text.replace("https://s3.example", f"http://{server.address}").replace("BUCKET", self.fleet.bucket)
        jars = ",".join(str(jar) for folder in ["s3a", "iceberg"] for jar in (TOOLS / folder).glob("*.jar"))
        options = "--master local[1] --conf spark.ui.enabled=false --conf spark.sql.shuffle.partitions=1"
        options += " --driver-java-options -XX:TieredStopAtLevel=1"
        environment = {"AWS_ACCESS_KEY_ID": server.key, "AWS_SECRET_ACCESS_KEY": server.secret}
        environment |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_SUBMIT_ARGS": f"{options} --jars {jars} pyspark-shell"}
        return {"args": [sys.executable, "-c", text], "env": os.environ | environment, "cwd": self.site.folder}


def ids(table, **scan):
    return sorted(table.scan(selected_fields=("source", "date", "bytes"), **scan).to_arrow()["bytes"].to_pylist())


@pytest.fixture
def bucket(site, minio):
    return Store(site, Fleet(site, minio))


@pytest.fixture(params=["local", "bucket"])
def store(request, site):
    return request.getfixturevalue("bucket") if request.param == "bucket" else Store(site)


def released_store(site):
    """The store that version 0.1 wrote, whose files have no field ids, with one new file beside them."""
    with tarfile.open(ROOT / "fixtures/collector-v1.tar.gz") as sample:
        sample.extractall(site / "old", filter="data")
    (site / "old/out/bad").unlink()
    (site / "old/withheld").rename(site / "old/out/late")
    config = site / "old/collector.yaml"
    config.write_text("include: table.yaml\n" + config.read_text())
    (site / "old/table.yaml").write_text("store: {iceberg: true}")
    site.once(config)
    return Store(site, state="old/collected")


def parquet(store, columns):
    files = f"read_parquet('{store.location}/*/*/*.parquet', hive_partitioning = true, union_by_name = true)"
    return duckdb.sql(f"SELECT {columns} FROM {files} ORDER BY bytes, file_id").to_arrow_table().to_pylist()


def test_every_column_of_old_and_new_files_reads_as_duckdb_reads_the_parquet(site):
    store = released_store(site)
    has_ids = f"SELECT DISTINCT field_id IS NOT NULL FROM parquet_schema('{store.location}/*/*/*') WHERE name = 'time'"
    assert sorted(duckdb.sql(has_ids).fetchall()) == [(False,), (True,)]
    table, expected = store.table(), parquet(store, "*")
    assert table.scan().to_arrow().sort_by([("bytes", "ascending"), ("file_id", "ascending")]).to_pylist() == expected
    assert len(Path(store.location, "metadata/version-hint.text").read_text()) == 9
    assert table.format_version == 2 and table.scan().count() == len(expected) > 50
    middle = expected[len(expected) // 2]["time"]
    later = sorted(row["bytes"] for row in expected if row["time"] >= middle)
    assert ids(table, row_filter=f"time >= '{middle.isoformat()}' and source = 'dcdn' and date = '2026-03-01'") == later
    for nothing in ["source = 'other'", "date = '2026-03-02'"]:
        assert not table.scan(nothing).plan_files()
    assert len(table.scan("time > '2027-01-01T00:00:00+00:00'").plan_files()) == len(table.scan().plan_files()) - 1


def test_pyiceberg_and_spark_never_see_a_record_twice_while_two_collectors_write_compact_and_erase(site, bucket):
    for role, name in [("a", "one"), ("b", "two")]:
        bucket.collector(role, source(name), source("both"))
        (site / "both").mkdir(exist_ok=True)
        deliver(site, lines(site, 6), name)
        site.start(role)
    wait_until(lambda: bucket.files("version-hint") and bucket.ids() == list(range(12)))
    shown = subprocess.run(**bucket.recipe(PYICEBERG), stdout=subprocess.PIPE, text=True, check=True).stdout
    assert sorted(tuple(row.values()) for row in ast.literal_eval(shown)) == [("one", 6, 15), ("two", 6, 51)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen(**bucket.recipe(SPARK + SPARK_ANSWERS), **pipes) as spark, ThreadPoolExecutor() as pool:
        shown = [line.replace(" ", "") for line in takewhile(lambda line: line != "ready\n", spark.stdout)]
        assert {"|one|6|15|\n", "|two|6|51|\n"} <= set(shown)

        def ask(sql, location=bucket.location):
            spark.stdin.write(json.dumps([location, sql]) + "\n")
            answer = json.loads(spark.stdout.readline())
            if isinstance(answer, str):
                raise OSError(answer)
            return answer

        def spark_ids():
            return sorted(size for (size,) in ask("SELECT bytes FROM logs"))

        # Each reader's views, and how many erasures have begun and ended.
        views, erasures, is_over = {bucket.ids: [], spark_ids: []}, [], False
        # How many records there were as each turn began. The hint may be a commit behind for a moment.
        marks = [site.written]

        def keep_reading(read):
            while not is_over:
                before, due = len(erasures), marks[-2:][0]
                try:
                    views[read].append((due, read()))
                except OSError:
                    assert before % 2 or len(erasures) > before, "only an erasure may fail a query"

        readers = [pool.submit(keep_reading, read) for read in views]
        erased = set()
        try:
            for turn in range(4):
                marks.append(site.written)
                for name in ["one", "two", "both", "both"]:
                    deliver(site, lines(site, 6), name)
                wait_until(lambda: site.total("reader")[0] == site.written)
                compacting = [pool.submit(site.run, "compact", "-c", role) for role in "ab"]
                if turn % 2:
                    victims = [site.written - 1, site.written - 20, turn]
                    where = f"bytes in ({', '.join(map(str, victims))})"
                    erasures.append("begun")
                    site.run("erase", "-c", "ab"[turn // 2 % 2], "--where", where, "--reason", "asked")
                    erasures.append("ended")
                    erased |= set(victims)
                    assert not erased & set(ids(bucket.table()))
                [command.result() for command in compacting]
                counts = {read: len(seen) for read, seen in views.items()}
                wait_until(
                    lambda counts=counts: (
                        any(reader.done() for reader in readers)
                        or all(len(views[read]) > count for read, count in counts.items())
                    )
                )
        finally:
            is_over = True
        [reader.result() for reader in readers]

        kept = [n for n in range(site.written) if n not in erased]
        for seen in views.values():
            assert len({len(view) for _, view in seen}) > 2
            for due, view in seen:
                assert len(set(view)) == len(view)
                # A file's records come together.
                files = {n // 6 for n in view}
                assert {n for n in kept if n < due or n // 6 in files} <= set(view)
        wait_until(lambda: bucket.ids() == kept)
        assert spark_ids() == kept and len(bucket.table().scan().plan_files()) == 3
        assert site.total("reader") == (site.written, sum(range(site.written)))
        both = [n for n in kept if n >= 12 and (n - 12) % 24 >= 12]
        assert ask("SELECT count(*), sum(bytes) FROM logs WHERE source = 'both' AND date = '2026-03-01'") == [
            [len(both), sum(both)]
        ]
        assert ask("SELECT count(*), unix_micros(max(time)) % 1000000 FROM logs") == [[len(kept), 0]]
        assert ask("SELECT max(time) FROM logs")[0][0].endswith(":00")

        old = released_store(site)
        columns = "source, string(date), unix_micros(time), bytes, u_uri, s_cached, file_id, node"
        expected = parquet(old, "source, date::text, epoch_us(time), bytes, u_uri, s_cached, file_id, node")
        found = ask(f"SELECT {columns} FROM logs ORDER BY bytes, file_id", old.location)
        assert found == [list(row.values()) for row in expected]
        assert len(ask("SELECT * FROM logs", old.location)) == len(expected)


def test_whoever_comes_after_a_kill_brings_the_table_up_to_date(site, store):
    store.collector("a", source("one"))
    # In a bucket it is another collector, with no source in common.
    heir = "b" if store.fleet else "a"
    if store.fleet:
        (site / "two").mkdir()
        store.collector("b", source("two"))
    collect(site, "a", 1)
    for point in ["store-recorded", "table-staged", "table-committed", "table-hinted"]:
        before = list(range(site.written))
        deliver(site, lines(site, 6))
        killed(site, point, "run", "-c", "a", "--once")
        assert store.ids() in [before, list(range(site.written))]
        site.once(heir)
        assert store.ids() == list(range(site.written))
    for point in ["rewrite-recorded", "table-staged", "table-committed"]:
        collect(site, "a", 1)
        killed(site, point, "compact", "-c", "a")
        assert store.ids() == list(range(site.written))
        site.once(heir)
        assert store.ids() == list(range(site.written)) and len(store.table().scan().plan_files()) == 1


@pytest.mark.parametrize("point", [None, "table-committed", "table-expiring"])
def test_an_erasure_leaves_no_snapshot_or_file_with_the_records(site, store, point):
    store.collector("a", source("one"))
    collect(site, "a", 2)
    site.run("compact", "-c", "a")
    collect(site, "a", 1)
    assert len(store.table().snapshots()) == 4 and len(store.files("parquet$")) == 4
    erase = ["erase", "-c", "a", "--where", "c_ip = '192.0.2.1'", "--reason", "asked"]
    if point:
        killed(site, point, *erase)
        site.once("a")
    else:
        site.run(*erase)
    table = store.table()
    assert ids(table) == [n for n in range(18) if n % 3 != 1] and len(table.snapshots()) == 1
    assert len(store.files("metadata.json$")) == 1
    assert len(store.files("parquet")) == len(table.scan().plan_files())


def test_replaced_and_expired_files_outlive_the_snapshots_that_list_them_and_no_longer(site):
    store = Store(site)
    store.collector("a", source("one"))
    collect(site, "a", 3)
    held = store.table()
    site.run("compact", "-c", "a")
    site.run("doctor", "-c", "a")
    store.collector("a", source("one"), retention="1d")
    site.once("a")
    time.sleep(1)  # With no table, this is all that a replaced file waits.
    site.once("a")
    assert store.ids() == [] and ids(held) == list(range(18))
    assert [len(ids(store.table(), snapshot_id=old.snapshot_id)) for old in store.table().snapshots()] == [
        6,
        12,
        18,
        18,
        0,
    ]
    for _ in range(2):
        store.age()
        site.once("a")
    assert store.ids() == [] and len(store.table().snapshots()) == 1
    assert not store.files("parquet") and len(store.files("metadata.json$")) == 1 and len(store.files("avro$")) == 2


def test_a_commit_reuses_the_manifests_of_other_days(site):
    store = Store(site)
    store.collector("a", source("one"))
    days = [time.strftime("%d/%b/%Y", time.gmtime(1_600_000_000 + 86_400 * day)) for day in range(600)]
    deliver(site, "".join(lines(site, 1).replace("01/Mar/2026", day) for day in days))
    site.once("a")

    def manifests():
        table = store.table()
        return {manifest.manifest_path: manifest for manifest in table.current_snapshot().manifests(table.io)}

    before = manifests()
    deliver(site, lines(site, 1).replace("01/Mar/2026", days[-1]))
    site.once("a")
    [new] = [manifest for path, manifest in manifests().items() if path not in before]
    assert len(before) == len(manifests()) > 1 and new.added_files_count == 1 and new.existing_files_count < 512
    assert store.table().scan().count() == 601
    files = store.files("/metadata/")
    site.once("a")
    assert store.files("/metadata/") == files


def test_a_table_that_is_damaged_or_has_moved_is_written_anew(site):
    store = Store(site)
    store.collector("a", source("one"))
    collect(site, "a", 1)
    for pattern, content in [("-live-", None), ("-list", b"Obj"), ("metadata.json", b"{"), ("-live-", b"")]:
        for path in map(Path, store.files(pattern)):
            path.unlink() if content is None else path.write_bytes(content)
        collect(site, "a", 1)
        assert "written anew" in site.said and store.ids() == list(range(site.written))
    shutil.move(site / "a-state", site / "else where")
    site.configure("a", sources=[source("one")], store={"iceberg": True}, **{"state-dir": "else where"})
    site.once("a")
    assert Store(site, state="else where").ids() == list(range(site.written))


def test_turning_it_off_removes_the_table_and_leaves_each_record_in_one_file(site, store):
    store.collector("a", source("one"))
    collect(site, "a", 2)
    site.run("compact", "-c", "a")
    store.collector("a", source("one"), iceberg=False)
    killed(site, "table-removing", "run", "-c", "a", "--once")
    collect(site, "a", 1)
    assert "table has been removed" in site.said and not store.files("/metadata/")
    assert (store.fleet.ids() if store.fleet else site.ids("a")) == list(range(18))


def test_a_collector_without_the_setting_does_not_write_under_anothers_table(site, bucket):
    bucket.collector("a", source("one"))
    collect(site, "a", 2)
    bucket.collector("b", source("two"), iceberg=False)
    deliver(site, lines(site, 6), "two")
    erase = ["erase", "-c", "reader", "--where", "bytes = 1", "--reason", "asked"]
    for command in [["run", "-c", "b", "--once"], ["compact", "-c", "reader"], erase]:
        site.run(*command, status=1)
        assert "is an Iceberg table" in site.said
    site.once("reader")
    site.once("a")
    assert bucket.ids() == list(range(12)) and site.total("reader")[0] == 12
    bucket.collector("b", source("two"))
    site.once("b")
    assert bucket.ids() == list(range(18))


def test_in_a_bucket_the_daemon_merges_and_retention_leaves_a_held_snapshot_whole(site, bucket):
    bucket.collector("a", source("one"))
    collect(site, "a", 8)
    held = bucket.table()
    daemon = site.start("a")
    wait_until(lambda: len(bucket.table().scan().plan_files()) == 1)
    assert bucket.ids() == list(range(48))
    bucket.collector("a", source("one"), retention="1d")
    site.run("reload", "-c", "a")
    wait_until(lambda: bucket.ids() == [])
    assert ids(held) == list(range(48)) and daemon.poll() is None
