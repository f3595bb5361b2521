"""`move-store` takes a local store to a bucket, whenever it is killed."""

import json
import tarfile

import pytest
from real import ROOT, Minio, wait_until
from test_iceberg import Store
from test_rewriting import collect, deliver, killed, lines
from test_store import Fleet, folder, released_audit, source

MARCH = ["--from", "2026-03", "--to", "2026-04"]
STEPS = ["move-begun", "move-based", "move-committed", "move-installed", "move-recorded", "move-removing"]


@pytest.fixture
def fleet(site, minio):
    return Fleet(site, minio)


def figures(site, role):
    report = json.loads(site.run("report", "-c", role, "--by", "source,day", "--format", "json"))
    return report["rows"], report["total"], report["complete"]


def test_a_move_that_is_killed_at_each_step_ends_with_each_record_once_and_the_same_bill(site, fleet):
    sources = [source("one"), source("two")]
    site.configure("a", sources=sources, store={"iceberg": True, "retention": "3650d"})
    (site / "two").mkdir()
    collect(site, "a", 2)
    collect(site, "a", 1, "two")
    # Only the rollups keep this day.
    deliver(site, lines(site, 1).replace("2026", "2001"))
    site.once("a")
    site.run("compact", "-c", "a")
    local = (site / "a").read_text()

    # While it only copies, the local store still works.
    fleet.collector("a", *sources, iceberg=True)
    site.once("a", status=1)
    assert "cdnilog move-store" in site.said
    killed(site, "move-copied", "move-store", "-c", "a")
    (site / "a").write_text(local)
    collect(site, "a", 1)
    site.run("erase", "-c", "a", "--where", "c_ip = '192.0.2.1'", "--reason", "asked")
    before, kept = figures(site, "a"), [n for n in range(site.written) if n % 3 != 1 and n != 18]

    (site / "local").write_text(local)
    fleet.collector("a", *sources, iceberg=True)
    for point in STEPS:
        killed(site, point, "move-store", "-c", "a")
        if point == "move-committed":
            # As a lifecycle rule might, before the operator comes back.
            for key in fleet.keys("logs/_staging/"):
                fleet.s3.delete_object(Bucket=fleet.bucket, Key=key)
        for role in ["a", "local"]:
            site.once(role, status=1)
            assert "to finish the move" in site.said
    for _ in range(2):
        assert f"has {len(kept)} records".encode() in site.run("move-store", "-c", "a")
    assert not (site / "a-state/store").exists() and not fleet.keys("logs/_staging/")
    assert fleet.ids() == Store(site, fleet).ids() == kept
    assert figures(site, "a") == figures(site, "reader") == before
    site.run("doctor", "-c", "a")

    # A new owner pulls every file again. It stores only the new one, and not its erased client.
    fleet.collector("b", *sources, iceberg=True)
    collect(site, "b", 1)
    site.once("a")
    assert Store(site, fleet).ids() == [n for n in range(site.written) if n % 3 != 1 and n != 18]
    assert site.total("a") == site.total("reader") == (site.written, sum(range(site.written)))


def test_a_released_store_moves_with_its_findings_and_decisions(site, fleet):
    """The sample's audit and statement are those that version 0.1 gave."""
    with tarfile.open(ROOT / "fixtures/collector-v1.tar.gz") as sample:
        sample.extractall(site.folder, filter="data")
    store = json.loads((site / "reader").read_text())["store"]
    config = site / "collector.yaml"
    config.write_text("include: bucket.json\n" + config.read_text())
    (site / "bucket.json").write_text(json.dumps({"store": {"s3": store["s3"], "connect": store["connect"]}}))
    site.run("move-store", "-c", config)

    def decided(audit):
        owners = audit["streams"] + audit["sources"]
        return [(owner["findings"], owner["accepted"], owner.get("retired"), owner.get("files")) for owner in owners]

    released = released_audit(site / "audit.json")
    for role in [config, "reader"]:
        assert decided(json.loads(site.run("audit", "-c", role, "--json", status=1))) == decided(released)
        (site / "ours").write_bytes(site.run("statement", "-c", role, "--source", "dcdn", *MARCH))
        site.run("compare", "ours", "statement.json")

    [base] = fleet.keys("logs/_manifests/dcdn/base-")
    fleet.s3.delete_object(Bucket=fleet.bucket, Key=base)
    fleet.collector("fresh")
    site.run("report", "-c", "fresh", status=1)
    assert "base-" in site.said and "is missing" in site.said


def test_a_collector_whose_files_waited_for_the_bucket_stores_none_that_were_moved(site):
    with Minio() as server:
        fleet = Fleet(site, server)
        site.configure("a", sources=[source("one")])
        collect(site, "a", 2)
        deliver(site, lines(site, 6))
        fleet.collector("b", source("one"))
        server.kill()
        waiting = site.start("b")
        wait_until(lambda: site.status("b")["sources"][0]["backlog-files"] == 3)
        waiting.terminate()
        waiting.wait()
        server.start()
        fleet.collector("a", source("one"))
        site.run("move-store", "-c", "a")
        site.once("b")
        assert fleet.ids() == list(range(18)) and site.total("reader") == (18, sum(range(18)))


def test_a_move_that_cannot_be_made_changes_nothing(site, fleet):
    site.configure("a", sources=[source("one")])
    collect(site, "a", 2)
    site.run("move-store", "-c", "a", status=2)
    assert "add `store.s3`" in site.said
    local = (site / "a").read_text()
    daemon = site.start("a")
    wait_until(lambda: "ready" in (site / "a.log").read_text())
    fleet.collector("a", source("one"))
    site.run("move-store", "-c", "a", status=2)
    assert "stop it first" in site.said
    daemon.terminate()
    daemon.wait()

    damaged = next((site / "a-state/store").rglob("*.parquet"))
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[:-1] + b"x")
    site.run("move-store", "-c", "a", status=1)
    assert "does not match its checksum" in site.said and not fleet.keys("logs/_manifests/")
    damaged.write_bytes(whole)

    fleet.collector("b", folder("one", name="one"))
    site.once("b")
    site.run("move-store", "-c", "a", status=1)
    assert 'already has a source named "one"' in site.said
    (site / "a").write_text(local)
    site.once("a")
    assert site.ids("a") == fleet.ids() == list(range(12))


def test_a_vendors_requests_that_were_moved_are_not_billed_when_they_come_again(site, fleet):
    def deliver_requests(name, numbers):
        line = {"t": "2026-03-01T12:00:00Z", "url": "http://cdn.example/v"}
        (site / "one").mkdir(exist_ok=True)
        (site / "one" / name).write_text("".join(json.dumps({**line, "id": f"r{n}", "n": n}) + "\n" for n in numbers))

    fields = {"time": "t", "u-uri": "url", "sc-total-bytes": "n", "request-id": "id"}
    vendor = source("one", logs={"format": "json", "fields": fields})
    site.configure("a", sources=[vendor])
    deliver_requests("first", range(10))
    site.once("a")
    for role in "ab":
        fleet.collector(role, vendor)
    site.run("move-store", "-c", "a")
    deliver_requests("second", reversed(range(5, 15)))
    site.once("b")
    assert site.total("reader") == (15, sum(range(15)))
