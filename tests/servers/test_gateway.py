"""The gateway between real servers: nginx behind it, and nginx as a cache that knows nothing of metering."""

import json
import random
import subprocess
from collections import Counter

import pytest
from conftest import BINARY
from real import Server, free_port, sh, wait_until

CLIENTS = [{"name": "crawler", "token": "of-crawler"}, {"name": "cache", "token": "of-cache"}]
PAGE = b"".join(b"line %04d\n" % n for n in range(100))


class Nginx(Server):
    """`inside` is the content of its server block, and `beside` stands next to that block."""

    def __init__(self, inside, beside=""):
        self.inside, self.beside = inside, beside
        super().__init__()

    def configure(self):
        kinds = " ".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        (self.folder / "page.txt").write_bytes(PAGE)
        (self.folder / "nginx.conf").write_text(f"""daemon off; user root; pid pid; worker_processes auto; events {{}}
            http {{ {kinds} access_log off; keepalive_requests 99999999; {self.beside}
                server {{ listen {self.address}; {self.inside} }} }}""")
        return "exec nginx -e stderr -p $PWD -c nginx.conf"


def web_server():
    return Nginx("root .; expires 1h; gzip on; gzip_types *; gzip_vary on; gzip_proxied any; try_files /page.txt =404;")


def start_gateway(site, role, upstream, **more):
    """Return its address and its process. Its config is named after its role."""
    address = f"127.0.0.1:{free_port()}"
    settings = {"role": role, "listen": address, "upstream": f"http://{upstream}", "allow-plaintext": True}
    site.configure(role, gateway={**settings, **more})
    with (site / f"{role}.log").open("wb") as log:
        site.daemons.append(subprocess.Popen([BINARY, "gateway", "-c", role], cwd=site.folder, stderr=log))
    wait_until(lambda: "ready" in (site / f"{role}.log").read_text() or site.daemons[-1].poll() is not None)
    return address, site.daemons[-1]


def curl(address, path, options=""):
    return sh(f"curl -q -sf --noproxy '*' {options} http://{address}{path}")


def report(site):
    return json.loads(site.run("report", "-c", "origin", "--format", "json"))


@pytest.fixture
def origin(site):
    rules = [{"path": "/ads/", "meter": {"max-uses": 3}}, {"path": "/news/", "price": {"floor": 2, "currency": "USD"}}]
    with web_server() as server:
        yield start_gateway(site, "origin", server.address, clients=CLIENTS, rules=rules)[0]


def test_a_cache_reports_each_variant_of_a_real_servers_page(site, origin):
    cache, process = start_gateway(site, "cache", origin, token="of-cache")
    for _ in range(9):
        assert curl(cache, "/ads/a") == PAGE
    for _ in range(3):
        assert curl(cache, "/ads/a", "--compressed -H 'Accept-Encoding: gzip'") == PAGE
    assert curl(cache, "/ads/a", "-r 10-19") == b"line 0001\n"
    assert curl(cache, "/ads/a", "-r 0-9") == b"line 0000\n"
    process.terminate()
    assert process.wait() == 0
    assert {row["variant"]: row["hits"] for row in report(site)["metered"]} == {"": 10, "accept-encoding: gzip": 3}


def test_a_cache_outside_the_subtree_hides_no_hit_and_shares_no_purchase(site, origin):
    caching = f"location / {{ proxy_pass http://{origin}; proxy_cache store; proxy_http_version 1.1; }}"
    with Nginx(caching, "proxy_cache_path store keys_zone=store:1m;") as outside:
        for _ in range(5):
            assert curl(outside.address, "/ads/a") == PAGE
            assert (
                curl(outside.address, "/news/a", "-H 'Authorization: Bearer of-crawler' -H 'If-Price-LTE: 2'") == PAGE
            )
        # It does cache what it may.
        statuses = [curl(outside.address, "/open", "-o /dev/null -w '%{http_code}'")]
        site.stop()
        statuses.append(curl(outside.address, "/open", "-o /dev/null -w '%{http_code}'"))
    assert statuses == [b"200", b"200"]
    total = report(site)["total"]
    assert (total["hits"], total["charges"]) == (5, {"USD": {"requests": 5, "amount": "10.00"}})


@pytest.mark.parametrize("form", ["aggregate", "event"])
def test_an_nginx_cache_and_its_log_report_exactly_the_hits_that_a_client_made(site, form):
    fields = (
        '$msec $host "$request" $status $bytes_sent $upstream_cache_status "$sent_http_response_id" "$sent_http_link"'
    )
    with web_server() as server:
        rules = [{"path": "/video/", "report-usage": True}]
        origin, _ = start_gateway(
            site, "origin", server.address, clients=CLIENTS, rules=rules, **{"maximum-report-size": 2000}
        )
        caching = f"""access_log {site.folder}/logs/access.log usage; add_header X-Cache $upstream_cache_status;
            location / {{ proxy_pass http://{origin}; proxy_cache store; proxy_set_header Authorization "Bearer of-cache"; }}"""
        # Only the logged link leads to the origin.
        reports = {"endpoint": "http://127.0.0.1:9/", "origins": f"http://{origin}", "token": "of-cache", "form": form}
        site.edge(
            {"usage-reports": {**reports, "interval": 1}, "connect": {"allow-plaintext": True}}, {"log-format": fields}
        )
        hits, chance, edge = Counter(), random.Random(9), site.start("edge")
        with Nginx(caching, f"proxy_cache_path store keys_zone=store:1m; log_format usage '{fields}';") as cache:
            for number in range(300):
                path = f"/{chance.choice(['video'] * 4 + ['open'])}/{chance.randrange(25)}"
                seen = (
                    curl(cache.address, path, "-o /dev/null -w '%header{x-cache} %header{response-id}'")
                    .decode()
                    .split()
                )
                if seen[0] == "HIT" and path.startswith("/video/"):
                    hits[f"http://127.0.0.1{path}", seen[1]] += 1
                if number % 100 == 50:
                    edge.kill()
                    edge.wait()
                    edge = site.start("edge")
            wait_until(lambda: report(site)["total"]["reported-uses"] >= hits.total())
        edge.terminate()
        assert edge.wait() == 0
        site.once("edge")
    found = report(site)
    assert {(row["resource"], row["response-id"]): row["reported-uses"] for row in found["usage"]} == hits
    assert hits.total() > 150 and found["unissued"] == []
