"""A real nginx, through both daemons and mutual TLS, to a report."""

import contextlib
import json
import os
import socket
import threading
import time

import feedparser
import pytest
from real import ROOT, Server, free_port, sh, wait_until

CLIENT = "--noproxy '*' -sf --cacert ca.pem --cert collector.pem --key collector.key"


def pair(site, log):
    """Configure an edge and a collector, and return the feed's URL."""
    site.run("init", "certs")
    url = f"https://127.0.0.1:{(port := free_port())}/feeds/one"
    serve = {"listen": f"127.0.0.1:{port}", "tls": {"cert": "edge.pem", "key": "edge.key", "client-ca": "ca.pem"}}
    site.edge({"feed": {"fields": "all", "archive-size": 2, "container-metadata": {"interval": 1}}}, log, serve=serve)
    tls = {"ca": "ca.pem", "cert": "collector.pem", "key": "collector.key"}
    source = {"name": "dcdn", "type": "FCI.LoggingPullTransportAtomFeed", "endpoint": {"feed-href": url}}
    site.configure("collector", sources=[{**source, "connect": {"tls": tls}}])
    return url


class Nginx(Server):
    def configure(self):
        kinds = " ".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        (self.folder / "nginx.conf").write_text(f"""daemon off; user root; pid pid; events {{}}
            http {{ {kinds} include {ROOT}/formats/nginx.conf; access_log access.log cdni; keepalive_requests 99999999;
                server {{ listen {self.address}; return 200 "$request_uri"; }} }}""")
        return "exec nginx -e stderr -p $PWD -c nginx.conf"


class Load(threading.Thread):
    """Sends pipelined requests, and counts the responses and their bytes."""

    def __init__(self, port):
        super().__init__()
        self.port, self.requests, self.bytes, self.going, self.turn = port, 0, 0, True, threading.Lock()

    def run(self):
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            while self.going:
                with self.turn:
                    ids = range(self.requests, self.requests + 200)
                    connection.sendall(b"".join(b"GET /v?n=%d HTTP/1.1\r\nHost: cdn.example\r\n\r\n" % n for n in ids))
                    received = b""
                    while not received.endswith(b"n=%d" % ids[-1]):
                        received += connection.recv(1 << 20)
                    self.requests, self.bytes = ids.stop, self.bytes + len(received)
                time.sleep(0.001)


@pytest.mark.parametrize("method", ["create", "create\ncompress\ndelaycompress", "copytruncate\ncompress"])
def test_the_report_equals_what_the_client_counted_through_logrotate(site, method):
    with Nginx() as nginx:
        log = nginx.folder / "access.log"
        pair(site, {"paths": f"{log}*", "log-format": (ROOT / "formats/nginx.conf").read_text()})
        reopen = f"postrotate\nkill -USR1 {nginx.process.pid}\nendscript" if "create" in method else ""
        (site / "rotate").write_text(f"{log} {{\nrotate 99\n{method}\n{reopen}\n}}\n")
        site.start("edge")
        site.start("collector")
        load = Load(nginx.port)
        load.start()
        for _ in range(5):
            time.sleep(1)
            # logrotate itself loses what is written between its copy and its truncation.
            with load.turn if "copytruncate" in method else contextlib.nullcontext():
                time.sleep(0.05)
                sh("logrotate -f -s rotated rotate", site.folder)
        load.going = False
        load.join()
        wait_until(lambda: site.total()[0] >= load.requests, 300)
        site.stop()
    print(load.requests, "requests in about five seconds")
    assert site.total() == (load.requests, load.bytes)
    site.once("collector", status=1)
    assert site.ids() == list(range(load.requests))
    site.run("audit", "-c", "collector")


@pytest.mark.parametrize(
    ("log", "total"), [("edges/nginx-cdn", (70, 6_203_031)), ("public/apache-combined", (10_000, 2_747_282_740))]
)
def test_sample_logs_reach_the_report_and_curl_and_feedparser_read_the_feed(site, samples, log, total):
    pasted = samples / f"logs/{log}.format"
    url = pair(
        site, {"paths": f"{samples}/logs/{log}.log", "log-format": pasted.read_text() if pasted.exists() else None}
    )
    site.start("edge")
    site.start("collector")
    wait_until(lambda: site.total()[0] >= total[0] and site.status("edge")["destinations"][0]["files"] > 3)
    assert site.total() == total
    records = 0
    while url:
        feed = feedparser.parse(sh(f"curl {CLIENT} --compressed {url}", site.folder))
        assert not feed.bozo and feed.version == "atom10" and ("fh_archive" in feed.feed) == ("archive" in url)
        for entry in feed.entries:
            sh(f"curl {CLIENT} -o file {entry.content[0].src}", site.folder)
            checked = json.loads(sh(f"python3 {samples}/tools/check_rfc7937.py file", site.folder))
            assert checked["uuid"].lower() in entry.id and entry.summary and entry.updated_parsed
            records += checked["records"]
        url = next((link.href for link in feed.feed.links if link.rel == "prev-archive"), None)
    assert records == total[0]


def test_memory_and_descriptors_stay_flat_under_a_backlog(site):
    site.edge({"feed": {"compression": "none"}})
    site.log(1000)
    edge = site.start("edge")

    def measure():
        wait_until(lambda: site.status("edge")["inputs"][0]["records"] == site.written, 300)
        with open(f"/proc/{edge.pid}/status") as status:
            anonymous = next(int(line.split()[1]) for line in status if line.startswith("RssAnon"))
        return anonymous, len(os.listdir(f"/proc/{edge.pid}/fd"))

    before = measure()
    for number in range(300):
        (site / "logs/access.log").rename(site / f"logs/{number}")
        site.log(300, agent="x" * 5000)
    time.sleep(3)
    after = measure()
    assert after[0] < before[0] + 16_000 and after[1] < before[1] + 40, (before, after)
