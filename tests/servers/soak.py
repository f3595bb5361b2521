"""Kills an edge and its collectors at random, among rotations and outages, and checks that every line arrives once.

CDNILOG=target/release/cdnilog target/tools/python/bin/python tests/servers/soak.py [KILLS [SEED]] [--lines N]

The edge sends every line through each transport: a feed over mutual TLS, a folder, HTTP, MinIO, OpenSSH and Kafka. Each has
a collector of its own. The servers go down too.
"""

import argparse
import gzip
import random
import shutil
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from conftest import Site
from real import Kafka, Minio, Sshd, free_port, wait_until

COLLECTORS = ["feed", "folder", "s3", "sftp", "kafka", "https"]
USUAL_LINES = 200


def pushed_places(servers):
    """Make a place on each server, and return the transports that lead to them."""
    minio, sshd, kafka = servers["minio"], servers["sshd"], servers["broker"]
    minio.client().create_bucket(Bucket="soak")
    sshd.sftp("one", "mkdir soak")
    for topic in ("soak", "soak-control"):
        kafka.make_topic(topic)
    keys = {"access-key-id": minio.key, "access-key-secret": minio.secret}
    endpoints = {
        "folder": ("folder", {"path": "drop"}),
        "https": ("https", {"url": f"http://127.0.0.1:{free_port()}", "token": "soak"}),
        "s3": ("MI.LoggingTransportS3", {"host": f"http://{minio.address}", "bucket-name": "soak", **keys}),
        "sftp": ("MI.LoggingTransportSFTP", {"host": sshd.address, "username": "one", "path": "soak"}),
        "kafka": ("MI.LoggingTransportKafka", {"bootstrap-servers": [kafka.address], "topic": "soak"}),
    }
    return {
        role: {"transport-type": kind, "endpoint": endpoint, "record-type": "cdni_http_request_v1"}
        for role, (kind, endpoint) in endpoints.items()
    }


def configure(site, servers, lines):
    port, places = free_port(), pushed_places(servers)
    every = {"container-metadata": {"interval": 1, "maximum-size": f"{lines}K"}}
    connect = {
        "allow-plaintext": True,
        "sftp": {"known-hosts": servers["sshd"].folder / "known_hosts", "identity": servers["sshd"].folder / "id"},
        "kafka": {"control-topic": "soak-control"},
    }
    (site / "drop").mkdir()
    site.run("init", "certs")
    partner = {
        "feed": {**every, "archive-size": 10},
        "logging": {"transports": [{**place, **every} for place in places.values()]},
        # It is small, so that a stream detaches in an outage, and catches up from the logs.
        "quota": f"{lines * 3 // 2}K",
        "connect": connect,
    }
    serve = {"listen": f"127.0.0.1:{port}", "tls": {"cert": "edge.pem", "key": "edge.key", "client-ca": "ca.pem"}}
    site.edge(partner, serve=serve)
    sources = {role: {**place, "connect": connect} for role, place in places.items()}
    sources["https"]["endpoint"] = {
        "listen": places["https"]["endpoint"]["url"].removeprefix("http://"),
        "token": "soak",
    }
    sources["feed"] = {
        "transport-type": "FCI.LoggingPullTransportAtomFeed",
        "endpoint": {"feed-href": f"https://127.0.0.1:{port}/feeds/one"},
        "connect": {"tls": {"ca": "ca.pem", "cert": "collector.pem", "key": "collector.key"}},
    }
    for role in COLLECTORS:
        source = {"name": "dcdn", **sources[role], "poll-interval": "200ms"}
        site.configure(role, sources=[source], store={"flush-interval": 0})


def rotate(site, chance, number):
    """Rotate the log in one of logrotate's ways, and perhaps compress an earlier one."""
    live, rotated = site / "logs/access.log", site / f"logs/access.log.{number}"
    earlier = sorted(path for path in (site / "logs").glob("access.log.*") if path.suffix != ".gz")
    if earlier and chance.random() < 0.7:
        Path(f"{earlier[0]}.gz").write_bytes(gzip.compress(earlier[0].read_bytes(), 1))
        earlier[0].unlink()
    if chance.random() < 0.7:
        live.rename(rotated)
    else:
        rotated.write_bytes(live.read_bytes())
        live.write_bytes(b"")


class Daemon:
    """One life of a role's process."""

    def __init__(self, site, role):
        self.log, self.witness = site / f"{role}.log", site / f"{role}-state/ledger.witness"
        self.log_start = self.log.stat().st_size if self.log.exists() else 0
        self.first_commit = self.last_commit()
        self.process = site.start(role)

    def last_commit(self):
        return self.witness.read_text() if self.witness.exists() else ""

    def has_committed(self):
        return self.last_commit() != self.first_commit

    def said(self):
        with self.log.open("rb") as log:
            log.seek(self.log_start)
            return log.read().decode(errors="replace")

    def is_ready(self):
        assert self.process.poll() is None, self.said()[-2000:]
        return any(line.startswith("ready") for line in self.said().splitlines())

    def kill(self):
        assert self.process.poll() is None, self.said()[-2000:]
        self.process.kill()
        self.process.wait()


def soak(folder, kills, seed, lines=USUAL_LINES):
    site, chance, events = Site(folder), random.Random(seed), Counter()
    try:
        with ExitStack() as stack:
            kinds = {"minio": Minio, "sshd": Sshd, "broker": Kafka}
            servers = {name: stack.enter_context(kind()) for name, kind in kinds.items()}
            configure(site, servers, lines)
            running, back_at = {role: Daemon(site, role) for role in ["edge", *COLLECTORS]}, {}
            for step in range(kills):
                if not back_at and chance.random() < 0.06:
                    away = chance.choice([*servers, *running])
                    back_at[away] = step + chance.randrange(3, 15)
                    events[f"outages of {away}"] += 1
                    if away in servers:
                        servers[away].kill()
                    else:
                        running[away].process.terminate()
                        assert running.pop(away).process.wait() in (0, -15)
                for away in [away for away, when in back_at.items() if when <= step or step == kills - 1]:
                    del back_at[away]
                    servers[away].start() if away in servers else running.update({away: Daemon(site, away)})
                # The edge is killed as often as all its collectors together.
                victim = "edge" if "edge" in running and chance.random() < 0.4 else chance.choice(sorted(running))
                # On a slow machine most kills would otherwise come before the victim has done anything.
                if chance.random() < 0.8:
                    wait_until(running[victim].is_ready)
                for _ in range(chance.choice([1, 1, 2, 4, 8, 16])):
                    site.log(chance.randrange(1, lines))
                    time.sleep(0.05)
                if chance.random() < 0.2:
                    rotate(site, chance, step)
                    events["rotations"] += 1
                running[victim].kill()
                events["kills after a commit"] += running[victim].has_committed()
                running[victim] = Daemon(site, victim)
                events[f"kills of {victim}"] += 1
                if (step + 1) % 500 == 0:
                    print(f"{step + 1} kills, {site.written} lines", flush=True)
            for role in COLLECTORS:
                wait_until(lambda role=role: site.total(role)[0] >= site.written, 600)
            site.stop()
            for role in COLLECTORS:
                site.run("run", "-c", role, "--once", status=int(role == "feed"))
                assert site.ids(role) == list(range(site.written)), role
                assert site.total(role) == (site.written, sum(range(site.written)))
                site.run("audit", "-c", role)
            for role in running:
                site.run("doctor", "-c", role)
    finally:
        site.stop()
    return f"{site.written} lines arrived once each way, through {dict(events)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kills", type=int, nargs="?", default=1000)
    parser.add_argument("seed", type=int, nargs="?", default=random.randrange(10**6))
    parser.add_argument(
        "--lines",
        type=int,
        default=USUAL_LINES,
        help="the most lines in one write; files and quotas shrink with it, so fewer lines mean cheaper kills",
    )
    arguments = parser.parse_args()
    place = Path(tempfile.mkdtemp(prefix="cdnilog-soak-"))
    print(f"seed {arguments.seed}, working in {place}, which is kept only after a failure", flush=True)
    print(soak(place, arguments.kills, arguments.seed, arguments.lines))
    shutil.rmtree(place)
