"""Several collectors write one store in a bucket."""

import json
import os
import random
import re
import shutil
import subprocess
import sys
import tarfile
import time
import uuid

import duckdb
import pytest
from real import ROOT, TOOLS, Minio, wait_until


class Fleet:
    def __init__(self, site, server):
        self.site, self.server, self.s3, self.bucket = site, server, server.client(), "s" + uuid.uuid4().hex[:12]
        self.s3.create_bucket(Bucket=self.bucket)
        self.collector("reader")

    def collector(self, role, *sources, **more):
        keys = {"access-key-id": self.server.key, "access-key-secret": self.server.secret}
        s3 = {"host": f"http://{self.server.address}", "bucket-name": self.bucket, "prefix": "logs", **keys}
        store = {"s3": s3, "connect": {"allow-plaintext": True, "timeout": 5}, "flush-interval": "200ms", **more}
        self.site.configure(role, sources=sources, store=store)

    def keys(self, prefix=""):
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=prefix)
        return [found["Key"] for page in pages for found in page.get("Contents", [])]

    def ids(self):
        """The ids in the bucket's Parquet, as boto3 fetches it and DuckDB reads it."""
        paths = []
        for key in filter(lambda key: key.endswith(".parquet"), self.keys()):
            paths.append(str(self.site / key.rpartition("/")[2]))
            self.s3.download_file(self.bucket, key, paths[-1])
        uris = duckdb.read_parquet(paths).select("u_uri").fetchall() if paths else []
        return sorted(int(uri.rpartition("n=")[2]) for (uri,) in uris)


def folder(path, **more):
    return {"transport-type": "folder", "endpoint": {"path": path}, **more}


def source(name, **more):
    return folder(name, name=name, **{"poll-interval": "100ms", **more})


def push(site, name="one", **more):
    site.edge({"logging": {"transports": [folder(name, **{"container-metadata": {"interval": 1}})]}}, **more)


@pytest.fixture
def fleet(site, minio):
    return Fleet(site, minio)


def released_audit(path):
    """What version 0.1 printed, in today's words for three of its findings."""
    return json.loads(
        path.read_text()
        .replace(
            "is not the one that its successor was sealed after",
            "does not have the hash that the next file states for it, so it was changed or replaced",
        )
        .replace(
            "1 of its files carry no chain, so a missing one would not show",
            "1 file has no sequence number, so a missing file would not be noticed",
        )
        .replace("has never reported", "has never reported: no file has come from it yet")
    )


def test_spark_reads_what_two_collectors_wrote_and_gets_the_reports_totals(site, fleet):
    for name, count in [("one", 700), ("two", 300)]:
        push(site, name, node=name, **{"state-dir": f"{name}-edge"})
        site.log(count)
        site.once("edge")
        (site / "logs/access.log").unlink()
        fleet.collector(f"for-{name}", source(name))
        site.once(f"for-{name}")
        # Spark then meets a file as it was stored, and one as a merge lays it out.
        if name == "one":
            site.run("compact", "-c", "for-one")
    expected = {"one": [700, sum(range(700))], "two": [300, sum(range(700, 1000))]}
    for role in ["for-one", "for-two", "reader"]:
        report = json.loads(site.run("report", "-c", role, "--format", "json", "--by", "source"))
        assert {row["source"]: [row["requests"], row["bytes"]] for row in report["rows"]} == expected
        assert report["complete"] and report["top-content"][0]["url"] == "http://cdn.example/v"

    recipe = re.search(r"```python\n(.*?)```", (ROOT / "docs/reference/store.md").read_text(), re.DOTALL)[1]
    recipe = recipe.replace("https://s3.example", f"http://{fleet.server.address}").replace("BUCKET", fleet.bucket)
    jars = ",".join(map(str, (TOOLS / "s3a").glob("*.jar")))
    environment = {
        **os.environ,
        "AWS_ACCESS_KEY_ID": fleet.server.key,
        "AWS_SECRET_ACCESS_KEY": fleet.server.secret,
        "AWS_EC2_METADATA_DISABLED": "true",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_SUBMIT_ARGS": f"--master local[1] --conf spark.ui.enabled=false --jars {jars} pyspark-shell",
    }
    command = [sys.executable, "-c", recipe]
    shown = subprocess.run(command, cwd=site.folder, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    rows = [line.strip("|").split("|") for line in shown.stdout.splitlines() if "|" in line][1:]
    assert {name.strip(): [int(requests), int(size)] for name, requests, size in rows} == expected


def test_collectors_of_one_source_that_crash_at_each_step_store_each_file_once(site, fleet):
    push(site)
    site.start("edge")
    for role in ["a", "b"]:
        fleet.collector(role, source("one"))
    (site / "one").mkdir(exist_ok=True)
    for point in ["store-staged:1", "store-uploaded:1", "manifest-written:2", "store-recorded:1"]:
        daemons = [site.start(role, point) for role in "ab"]
        wait_until(lambda daemons=daemons: site.log(5) or all(daemon.poll() == -9 for daemon in daemons))
    site.stop()
    site.once("edge")
    racers = [site.start(role) for role in "ab"]
    wait_until(lambda: site.total("reader")[0] >= site.written)
    [racer.terminate() or racer.wait() for racer in racers]
    # A new owner, with nothing but the bucket, carries on.
    fleet.collector("c", source("one"))
    site.log(9)
    site.once("edge")
    site.once("c")
    assert fleet.ids() == list(range(site.written))
    assert {site.total(role) for role in ["a", "b", "c", "reader"]} == {(site.written, sum(range(site.written)))}
    site.run("audit", "-c", "reader")


def test_collectors_that_share_a_topic_store_each_record_once_whichever_dies(site, fleet, kafka):
    kafka.make_topic(fleet.bucket)
    place = {
        "transport-type": "MI.LoggingTransportKafka",
        "endpoint": {"bootstrap-servers": [kafka.address], "topic": fleet.bucket},
        "record-type": "opencaching_standard_json_v1",
    }
    site.edge({"logging": {"transports": [place]}, "connect": {"allow-plaintext": True}})
    quick = {"session.timeout.ms": 6000, "heartbeat.interval.ms": 500}
    connect = {"allow-plaintext": True, "timeout": 30, "kafka": {"properties": quick}}
    for role in "abc":
        fleet.collector(role, {"name": "dcdn", **place, "connect": connect})
    # One dies with a batch in its inbox, and one between the store's commit and the broker's.
    for role, point in [("a", "inbox-recorded:1"), ("b", "messages-secured:1")]:
        site.log(random.Random(role).randrange(20, 60))
        site.once("edge")
        assert site.start(role, point).wait(90) == -9
    site.log(7)
    site.once("edge")
    site.once("c")
    assert fleet.ids() == list(range(site.written))
    site.log(7)
    site.once("edge")
    site.once("a")
    assert fleet.ids() == list(range(site.written))
    site.run("audit", "-c", "reader")


def test_every_collector_knows_what_one_refused_expects_or_accepted(site, fleet):
    push(site)
    site.log(5)
    site.once("edge")
    (site / "one/bad").write_text("#version:\tcdni/1.0\r\n")
    fleet.collector("a", source("one", nodes=["edge", "absent"]))
    site.once("a", status=1)
    findings = json.loads(site.run("audit", "-c", "reader", "--json", status=1))["sources"][0]["findings"]
    assert [finding["kind"] for finding in findings] == ["quarantined", "never-reported"]
    site.run("accept", "-c", "reader", "--reason", "a stray file", findings[0]["id"])
    site.run("retire", "-c", "reader", "--reason", "never built", "absent")
    assert b"a stray file" in site.run("audit", "-c", "a")


def findings_of_source(site, role):
    return json.loads(site.run("audit", "-c", role, "--json", status=1))["sources"][0]["findings"]


def test_collectors_that_split_a_source_await_each_others_nodes(site, fleet):
    push(site)
    site.log(5)
    site.once("edge")
    fleet.collector("a", source("one", nodes=["absent"]))
    fleet.collector("b", source("one", nodes=["edge"]))
    for role in "ab":
        site.once(role)
    for role in ["a", "b", "reader"]:
        assert "absent" in findings_of_source(site, role)[0]["message"]
    shutil.rmtree(site / "a-state")
    fleet.collector("a", source("one"))
    site.once("a")
    site.run("audit", "-c", "reader")


def test_a_bucket_that_is_restored_is_not_mixed_with_what_was_read_of_it(site, fleet):
    def collect():
        site.log(5)
        site.once("edge")
        site.once("a")

    push(site)
    fleet.collector("a", source("one"))
    collect()
    backup = set(fleet.keys())
    collect()
    site.run("audit", "-c", "reader")
    for key in set(fleet.keys()) - backup:
        fleet.s3.delete_object(Bucket=fleet.bucket, Key=key)
    shutil.rmtree(site / "a-state")
    # A listing's times are whole seconds, and no real restore takes less.
    time.sleep(1.1)
    collect()
    site.run("audit", "-c", "reader", status=1)
    assert "restored from a backup" in site.said
    shutil.rmtree(site / "reader-state")
    assert json.loads(site.run("report", "-c", "reader", "--json"))["total"]["requests"] == 15


def test_a_collector_that_is_restored_learns_of_its_own_later_refusals(site, fleet):
    push(site)
    site.log(5)
    site.once("edge")
    fleet.collector("a", source("one"))
    site.once("a")
    shutil.copytree(site / "a-state", site / "backup")
    (site / "one/bad").write_text("#version:\tcdni/1.0\r\n")
    site.once("a", status=1)
    (site / "one/bad").unlink()
    shutil.rmtree(site / "a-state")
    (site / "backup").rename(site / "a-state")
    assert [finding["kind"] for finding in findings_of_source(site, "a")] == ["quarantined"]


def test_a_reader_awaits_the_last_file_of_a_node_that_was_retired_before_it_was_stored(site, fleet):
    push(site)
    site.log(5)
    site.once("edge")
    fleet.collector("a", source("one"), **{"flush-interval": "1h"})
    site.once("a")
    site.start("a")
    site.log(5)
    site.once("edge")
    wait_until(lambda: site.status("a")["sources"][0]["records"] == 10)
    site.run("retire", "-c", "a", "--reason", "gone", "edge")
    report = json.loads(site.run("report", "-c", "reader", "--json", "--from", "2020-01", "--to", "2100-01"))
    assert not report["complete"] or report["total"]["requests"] == 10


@pytest.mark.parametrize("is_shared", [False, True])
def test_retention_removes_whole_days_and_leaves_their_bill(site, fleet, is_shared):
    push(site)
    line = '192.0.2.1 - - [{} +0000] "GET /v?n={} HTTP/1.1" 200 1 "-" "tv"\n'
    stamp = [time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(time.time() - days * 86400)) for days in (12, 9, 0)]
    (site / "logs/log").write_text("".join(line.format(when, n) for n, when in enumerate(stamp)))
    site.once("edge")
    if is_shared:
        fleet.collector("collector", source("one"), retention="10d")
    else:
        site.configure("collector", sources=[source("one")], store={"retention": "10d"})
    site.once("collector")
    assert (fleet.ids() if is_shared else site.ids()) == [1, 2]
    role = "reader" if is_shared else "collector"

    def report(*more):
        past = ["--from", "2020-01", "--to", time.strftime("%Y-%m-%d", time.gmtime(time.time() - 86400))]
        found = json.loads(site.run("report", "-c", role, "--json", "--brief", *past, *more))
        return found["total"]["requests"], found["complete"], "retention has removed" in str(found["notes"])

    assert (report(), report("--by", "minute")) == ((2, True, False), (1, False, True))
    site.run("doctor", "-c", "collector")

    config = json.loads((site / "collector").read_text())
    site.configure("collector", sources=config["sources"], store={**config["store"], "rollup-retention": "10d"})
    site.once("collector")
    assert report() == (1, False, True)


def test_files_wait_in_the_inbox_while_the_bucket_is_down(site):
    with Minio() as server:
        fleet = Fleet(site, server)
        push(site)
        site.log(5)
        site.once("edge")
        fleet.collector("a", source("one"))
        server.kill()
        site.start("a")
        wait_until(lambda: site.status("a")["sources"][0]["backlog-files"] and site.status("a")["store"]["last-error"])
        server.start()
        wait_until(lambda: fleet.ids() == list(range(5)))


def test_a_bucket_that_ignores_conditions_is_refused(site, garage):
    fleet = Fleet(site, garage)
    push(site)
    site.log(5)
    site.once("edge")
    fleet.collector("a", source("one"))
    site.once("a", status=1)
    assert "ignores `If-None-Match`" in site.said and fleet.ids() == []


def test_a_state_folder_keeps_to_its_store(site, fleet):
    push(site)
    site.log(5)
    site.once("edge")
    site.configure("a", sources=[source("one")])
    site.once("a")
    fleet.collector("a", source("one"))
    site.once("a", status=1)
    assert "use a fresh `state-dir`" in site.said


def test_a_bucket_of_format_1_opens_whole_with_its_decisions_and_carries_on(site, fleet):
    """The sample's audit and statement are those that version 0.1 gave."""
    with tarfile.open(ROOT / "fixtures/collector-v1.tar.gz") as sample:
        sample.extractall(site.folder, filter="data")
    for path in filter(lambda path: path.is_file(), (site / "bucket").rglob("*")):
        fleet.s3.upload_file(str(path), fleet.bucket, str(path.relative_to(site / "bucket")))

    def decided(audit):
        owners = audit["streams"] + audit["sources"]
        return [(owner["findings"], owner["accepted"], owner.get("retired"), owner.get("files")) for owner in owners]

    released = released_audit(site / "bucket-audit.json")
    assert decided(json.loads(site.run("audit", "-c", "reader", "--json", status=1))) == decided(released)
    march = ["--from", "2026-03", "--to", "2026-04"]
    (site / "ours").write_bytes(site.run("statement", "-c", "reader", "--source", "dcdn", *march))
    site.run("compare", "ours", "bucket-statement.json")

    before = fleet.ids()
    (site / "withheld").rename(site / "out/late")
    (site / "out/bad").unlink()
    fleet.collector("a", folder("out", name="dcdn"))
    site.once("a")
    assert fleet.ids() == sorted([*before, *range(10, 20)])

    # Its collector has summed the old files, once, for every reader.
    site.once("a")
    site.run("doctor", "-c", "a")
    stored = fleet.ids()
    for key in filter(lambda key: key.endswith(".parquet"), fleet.keys()):
        fleet.s3.delete_object(Bucket=fleet.bucket, Key=key)
    report = json.loads(site.run("report", "-c", "reader", "--json", "--brief", "--by", "node"))
    assert (report["total"]["requests"], report["total"]["bytes"]) == (len(stored), sum(stored))
    assert report["rows"][0]["node"] == released["streams"][0]["node"]
    assert b"the rollups cannot be checked" in site.run("doctor", "-c", "a", status=1)


def test_a_fresh_reader_and_a_new_owner_start_from_a_snapshot(site, fleet):
    push(site)
    fleet.collector("a", source("one"))

    def collect(role):
        site.log(5)
        site.once("edge")
        site.once(role)

    collect("a")
    early = fleet.keys("logs/_manifests/one/")
    for number in range(len(early) + 1, 201):
        fleet.s3.put_object(Bucket=fleet.bucket, Key=f"logs/_manifests/one/{number:012}.json", Body='{"format": 1}')
    collect("a")
    collect("a")
    [snapshot] = fleet.keys("logs/_snapshots/one/")
    # Whoever needed the manifests before the snapshot would fail.
    for key in early:
        fleet.s3.put_object(Bucket=fleet.bucket, Key=key, Body="unreadable")
    assert site.total("reader") == (15, sum(range(15)))
    assert site.run("audit", "-c", "reader", "--json") == site.run("audit", "-c", "a", "--json")

    fleet.collector("b", source("one"))
    collect("b")
    assert fleet.ids() == list(range(20))

    damaged = bytearray(fleet.s3.get_object(Bucket=fleet.bucket, Key=snapshot)["Body"].read())
    damaged[len(damaged) // 2] ^= 1
    fleet.s3.put_object(Bucket=fleet.bucket, Key=snapshot, Body=bytes(damaged))
    shutil.rmtree(site / "reader-state/mirrors")
    site.run("audit", "-c", "reader", status=1)
    assert "is damaged" in site.said and "delete it" in site.said
