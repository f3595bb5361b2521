"""Kills an edge and its collectors at random, among rotations and outages, and checks that every line arrives once.

CDNILOG=target/release/cdnilog target/tools/python/bin/python tests/servers/soak.py [KILLS [SEED]]

One collector pulls the edge's feed over mutual TLS. Another reads what the edge pushes to MinIO, which goes down too.
"""

import gzip
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from conftest import Site
from real import Minio, free_port, wait_until

COLLECTORS = ["pulling", "reading"]


def configure(site, server):
    port, every = free_port(), {"container-metadata": {"interval": 1, "maximum-size": "200K"}}
    server.client().create_bucket(Bucket="soak")
    keys = {"access-key-id": server.key, "access-key-secret": server.secret}
    endpoint = {"host": f"http://{server.address}", "bucket-name": "soak", **keys}
    bucket, plain = {"transport-type": "MI.LoggingTransportS3", "endpoint": endpoint}, {"allow-plaintext": True}
    site.run("init", "certs")
    # The small quota makes the bucket's stream detach in an outage, and catch up from the logs.
    partner = {"feed": {**every, "archive-size": 10}, "logging": {"transports": [{**bucket, **every}]}, "quota": "300K"}
    serve = {"listen": f"127.0.0.1:{port}", "tls": {"cert": "edge.pem", "key": "edge.key", "client-ca": "ca.pem"}}
    site.edge({**partner, "connect": plain}, serve=serve)
    feed = {
        "transport-type": "FCI.LoggingPullTransportAtomFeed",
        "endpoint": {"feed-href": f"https://127.0.0.1:{port}/feeds/one"},
        "connect": {"tls": {"ca": "ca.pem", "cert": "collector.pem", "key": "collector.key"}},
    }
    for role, source in zip(COLLECTORS, [feed, {**bucket, "connect": plain}], strict=True):
        site.configure(
            role, sources=[{"name": "dcdn", **source, "poll-interval": "200ms"}], store={"flush-interval": 0}
        )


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


def soak(folder, kills, seed):
    site, chance, events = Site(folder), random.Random(seed), Counter()
    try:
        with Minio() as server:
            configure(site, server)
            running, back_at = {role: site.start(role) for role in ["edge", *COLLECTORS]}, {}
            for step in range(kills):
                for _ in range(chance.choice([1, 1, 2, 4, 8, 16])):
                    site.log(chance.randrange(1, 200))
                    time.sleep(0.05)
                if chance.random() < 0.2:
                    rotate(site, chance, step)
                    events["rotations"] += 1
                if not back_at and chance.random() < 0.06:
                    away = chance.choice(["bucket", *running])
                    back_at[away] = step + chance.randrange(3, 15)
                    events["outages"] += 1
                    if away == "bucket":
                        server.kill()
                    else:
                        running[away].terminate()
                        assert running.pop(away).wait() in (0, -15)
                for away in [away for away, when in back_at.items() if when <= step or step == kills - 1]:
                    del back_at[away]
                    server.start() if away == "bucket" else running.update({away: site.start(away)})
                victim = chance.choice(sorted(running))
                assert running[victim].poll() is None, (site / f"{victim}.log").read_text()[-2000:]
                running[victim].kill()
                running[victim].wait()
                running[victim] = site.start(victim)
                events[f"kills of {victim}"] += 1
            for role in COLLECTORS:
                wait_until(lambda role=role: site.total(role)[0] >= site.written, 600)
            site.stop()
            for role in COLLECTORS:
                site.run("run", "-c", role, "--once", status=int(role == "pulling"))
                assert site.ids(role) == list(range(site.written)), role
                assert site.total(role) == (site.written, sum(range(site.written)))
                site.run("audit", "-c", role)
            for role in running:
                site.run("doctor", "-c", role)
    finally:
        site.stop()
    return f"{site.written} lines arrived once each way, through {dict(events)}"


if __name__ == "__main__":
    given = [int(argument) for argument in sys.argv[1:]]
    place = Path(tempfile.mkdtemp(prefix="cdnilog-soak-"))
    print(f"working in {place}", flush=True)
    print(soak(place, *given, *[1000, random.randrange(10**6)][len(given) :]))
