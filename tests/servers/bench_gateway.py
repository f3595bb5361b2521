"""The gateway's requests a second, beside nginx as a plain proxy. It prints, and asserts no rate.

cargo build --release && CDNILOG=$PWD/target/release/cdnilog tests/servers/run.sh -s tests/servers/bench_gateway.py

It needs Debian's `wrk`. The client, the proxy and the nginx behind it, with a page of 1,000 bytes, share the machine.
"""

import os
import re

from real import sh
from test_gateway import CLIENTS, Nginx, report, start_gateway, web_server

SECONDS, CONNECTIONS = int(os.environ.get("CDNILOG_BENCH_SECONDS", "10")), 64
PAYS = "-H 'Authorization: Bearer of-crawler' -H 'If-Price-LTE: 0.02'"


def measure(name, address, path, options=""):
    """Print the rate, and return how many responses came."""
    said = sh(f"wrk -t1 -c{CONNECTIONS} -d{SECONDS}s --timeout 10s --latency {options} http://{address}{path}").decode()
    assert "Non-2xx" not in said and "Socket errors" not in said, said
    rate, median, slow = (re.search(rf"{label}\s+(\S+)\n", said)[1] for label in ["Requests/sec:", " 50%", " 99%"])
    print(f"{name:32}{float(rate):>9,.0f} requests/s   median {median:>8}   99th percentile {slow:>8}")
    return int(re.search(r"(\d+) requests in", said)[1])


def test_requests_a_second(site):
    rules = [{"path": "/news/", "price": {"floor": 0.02, "currency": "USD"}}, {"path": "/ads/", "meter": {}}]
    proxy = "location / { proxy_pass http://pool; proxy_http_version 1.1; proxy_set_header Connection ''; }"
    with web_server() as server:
        print()
        pool = f"upstream pool {{ server {server.address}; keepalive {CONNECTIONS}; keepalive_requests 99999999; }}"
        with Nginx(proxy, pool) as nginx:
            measure("nginx, plain proxy", nginx.address, "/open")
        origin, _ = start_gateway(site, "origin", server.address, clients=CLIENTS, rules=rules)
        measure("origin, no rule", origin, "/open")
        charged = measure("origin, priced (durable)", origin, "/news/a", PAYS)
        hits = measure("origin, metered (durable)", origin, "/ads/a")
        cache, process = start_gateway(site, "cache", origin, token="of-cache")
        hits += measure("cache, metered hits", cache, "/ads/a")
        process.terminate()
        assert process.wait() == 0
    # wrk does not count the responses that are on their way when it stops.
    total = report(site)["total"]
    assert charged <= total["charges"]["USD"]["requests"] <= charged + CONNECTIONS
    assert hits <= total["hits"] <= hits + 2 * CONNECTIONS
