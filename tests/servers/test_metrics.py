"""A real Prometheus scrapes an edge, a collector and two gateways, and answers the Grafana dashboard's queries."""

import json
import re
import time
import urllib.parse
import urllib.request
from collections import Counter

import pytest
from real import ROOT, Server, free_port, sh, wait_until, works
from test_gateway import CLIENTS, PAGE, curl, start_gateway, web_server

DASHBOARD = json.loads((ROOT / "packaging/grafana.json").read_text())
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
FORMAT = "$time_iso8601 $host $request_uri $status $bytes_sent $request_time $upstream_cache_status"
# A host, a status, bytes, seconds and the cache's word. Each turn of the test logs all of them.
TURN = [
    *[("live.example", 200, 1000, 0.02, "HIT")] * 6,
    *[("vod.example", 200, 4000, 0.02, "MISS")] * 2,
    ("vod.example", 404, 100, 0.2, "-"),
    ("live.example", 503, 100, 7, "-"),
]


def get(address, path):
    with OPENER.open(f"http://{address}{path}", timeout=30) as response:
        return response.read().decode()


class Prometheus(Server):
    def __init__(self, targets):
        self.targets = targets
        super().__init__()

    def configure(self):
        job = {"job_name": "cdnilog", "scrape_interval": "1s", "static_configs": [{"targets": self.targets}]}
        (self.folder / "config").write_text(json.dumps({"scrape_configs": [job]}))
        return f"exec prometheus --config.file=config --storage.tsdb.path=data --web.listen-address={self.address}"

    def is_ready(self):
        return works(lambda: get(self.address, "/-/ready"))

    def ask(self, path, **parameters):
        return json.loads(get(self.address, f"/api/v1/{path}?{urllib.parse.urlencode(parameters)}"))["data"]

    def query(self, query, legend):
        """The values by their legends, as Grafana would show them with every source and host chosen."""
        found = {}
        for series in self.ask("query", query=with_variables(query))["result"]:
            name = re.sub(r"{{(\w+)}}", lambda label, labels=series["metric"]: labels[label[1]], legend)
            found[name] = float(series["value"][1])
        return found

    def panels(self):
        targets = [(panel["title"], target) for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
        return {(title, one["refId"]): self.query(one["expr"], one["legendFormat"]) for title, one in targets}


def with_variables(query):
    for variable in DASHBOARD["templating"]["list"][1:]:
        query = query.replace("$" + variable["name"], variable.get("allValue") or variable["current"]["value"])
    return query


def log(site, requests):
    now = time.strftime("%Y-%m-%dT%H:%M:%S+00:00", time.gmtime())
    lines = (f"{now} {host} /v {status} {size} {took:.3f} {cache}\n" for host, status, size, took, cache in requests)
    with (site / "logs/log").open("a") as out:
        out.write("".join(lines))


def set_up(site):
    """Return the admin addresses of the edge and of the collector."""
    edge, collector = (f"127.0.0.1:{free_port()}" for _ in range(2))
    folder = {"transport-type": "folder", "endpoint": {"path": "out"}}
    push = {**folder, "record-type": "opencaching_standard_json_v1", "container-metadata": {"interval": 1}}
    reading = {"format": "nginx", "log-format": FORMAT, "write-delay": 0}
    site.edge({"logging": {"transports": [push]}}, reading, admin={"listen": edge})
    source = {"name": "dcdn", **folder, "poll-interval": "100ms"}
    site.configure("collector", sources=[source], store={"flush-interval": 0}, admin={"listen": collector})
    (site / "out").mkdir()
    return edge, collector


def samples(text, name):
    return dict(re.findall(rf"^cdnilog_{name}(?:{{(.*)}})? (\S+)$", text, re.MULTILINE))


def test_every_query_of_the_dashboard_has_its_answer(site):
    edge, collector = set_up(site)
    of_origin, of_cache = (f"127.0.0.1:{free_port()}" for _ in range(2))
    rules = [{"path": "/paid/", "price": {"floor": "0.02", "currency": "USD"}}]
    with web_server() as web, Prometheus([edge, collector, of_origin, of_cache]) as prometheus:
        origin, _ = start_gateway(
            site, "origin", web.address, clients=CLIENTS, rules=rules, admin={"listen": of_origin}
        )
        cache, _ = start_gateway(site, "cache", origin, token="of-cache", admin={"listen": of_cache})
        log(site, TURN)
        site.start("edge")
        site.start("collector")
        turns = 0

        def has_rates():
            nonlocal turns
            turns += 1
            log(site, TURN)
            curl(origin, "/paid/a", "-H 'Authorization: Bearer of-crawler' -H 'If-Price-LTE: 1; currency=USD'")
            curl(cache, "/free")
            panels = prometheus.panels()
            moving = ["Bandwidth by source", "Charges an hour", "Gateway requests by status", "Lines read"]
            return all(panels.values()) and all(sum(panels[title, "A"].values()) > 0 for title in moving)

        wait_until(has_rates)
        stored = 'sum(cdnilog_traffic_requests_total{source="dcdn"})'
        wait_until(lambda: prometheus.query(stored, "") == {"": len(TURN) * (turns + 1)})
        panels = prometheus.panels()
        texts = {address: get(address, "/metrics") for address in (collector, of_origin, of_cache)}
        for variable in DASHBOARD["templating"]["list"][1:3]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", with_variables(variable["query"])).groups()
            values = prometheus.ask(f"label/{label}/values", **{"match[]": series})
            assert values == {"source": ["dcdn"], "host": ["live.example", "vod.example"]}[label]

    # How fast the turns came is not known, but their proportions are.
    def shares(title):
        return {name: value / sum(panels[title, "A"].values()) for name, value in panels[title, "A"].items()}

    def about(expected):
        return pytest.approx(expected, rel=0.02)

    requests = sum(panels["Requests by status", "A"].values())
    assert panels["Bandwidth by source", "A"] == about({"dcdn": requests * 8 * 1420})
    assert shares("Bandwidth of the ten busiest hosts") == about({"live.example": 61 / 142, "vod.example": 81 / 142})
    assert shares("Requests by status") == about({"2xx": 0.8, "4xx": 0.1, "5xx": 0.1})
    assert (panels["Server errors", "A"], panels["Cache hits", "A"]) == (about({"dcdn": 0.1}), about({"dcdn": 0.75}))
    assert 0.01 < panels["Response time, of all hosts", "A"]["dcdn, median"] <= 0.025
    assert 5 < panels["Response time, of all hosts", "B"]["dcdn, 95th percentile"] <= 10
    assert list(panels["The ten edges furthest behind", "A"]) == ["dcdn, edge"]
    assert panels["Findings and silent streams", "A"] == {"dcdn, findings": 0}
    assert list(panels["Charges an hour", "A"]) == ["crawler, USD"]

    manual = (ROOT / "docs/reference/monitoring.md").read_text()
    for text in texts.values():
        sh("promtool check metrics", data=text.encode())
        assert [name for name in re.findall(r"TYPE (\w+)", text) if name.split("_", 2)[-1] not in manual] == []
    assert float(samples(texts[of_origin], "gateway_charges_total")['client="crawler",currency="USD"']) == about(
        turns / 50
    )
    served = {f'client="",status="200",cache="{word}"': count for word, count in [("hit", turns - 1), ("miss", 1)]}
    assert samples(texts[of_cache], "gateway_requests_total") == {key: str(n) for key, n in served.items()}
    assert samples(texts[of_cache], "gateway_bytes_total") == {key: str(n * len(PAGE)) for key, n in served.items()}


def test_series_are_bounded_add_up_to_the_log_and_survive_a_restart(site):
    _, collector = set_up(site)
    odd = [('a"b\\c', 999, 5, 100, "-")]
    log(site, odd)
    site.once("edge")
    site.once("collector")
    requests = [(f"h{n}.example", 200 + n % 4 * 100, n, 0.005, "HIT") for n in range(3000)]
    log(site, requests)
    site.once("edge")
    site.once("collector")
    site.start("collector")
    wait_until(lambda: works(lambda: get(collector, "/healthz")))
    text = get(collector, "/metrics")
    sh("promtool check metrics", data=text.encode())
    series = samples(text, "traffic_bytes_total")
    assert len({re.search(r'host="(.*)",status', labels)[1] for labels in series}) == 101
    found, expected = Counter(), Counter({"unknown": 5})
    for labels, value in series.items():
        found[re.search(r'status_class="(\w+)"', labels)[1]] += int(value)
    for _, status, size, *_ in requests:
        expected[f"{status // 100}xx"] += size
    assert found == expected
    buckets = samples(text, "traffic_response_seconds_bucket")
    assert [buckets[f'source="dcdn",le="{bound}"'] for bound in ("0.001", "0.005", "+Inf")] == ["0", "3000", "3001"]
    assert float(samples(text, "traffic_response_seconds_sum")['source="dcdn"']) == 115
