"""Every page of the console, the HTML report and the demo, in Chromium."""

import csv
import http.client
import io
import itertools
import json
import re
import select
import shlex
import signal
import subprocess

import browsing
import pytest
from conftest import BINARY, Site
from consoles import HOSTILE, HOUR, NOON, PERIOD, TOKEN, Sender, ask, collect, fetch, iso, listening, request
from real import free_port, sh, wait_until, works
from test_store import Fleet, source


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """Four hours of two CDNs. `big` has 10 Mbit/s, and `small` has 2 Mbit/s but for a lost file from 13:00 to 14:00."""
    site = Site(tmp_path_factory.mktemp("known"))
    steady = [request(NOON + 10 * n, 12_500_000, status=[503, 200, 200][n % 3], cached=n % 2) for n in range(1440)]
    Sender(site, "big", "steady").send(NOON + 4 * HOUR, steady)
    lossy = Sender(site, "small", "lossy")
    for hour in range(4):
        requests = [request(NOON + hour * HOUR + 30 * n, 7_500_000, "b.example") for n in range(120)]
        lossy.send(NOON + (hour + 1) * HOUR, requests, is_lost=hour == 1)
    Sender(site, "small", "stopped").send(NOON + 3 * HOUR)
    yield site, collect(site, ["big", "small"])
    site.stop()


def test_the_overview_gives_the_traffic_that_was_sent_by_cdn_host_and_edge(known, tab):
    tab.open(known[1]("", **PERIOD))
    assert tab.tiles() == {
        "volume": "20.7 GB",
        "95th percentile": "12.0 Mbit/s",
        "peak": "12.0 Mbit/s",
        "requests": "1,800",
        "errors": "26.7%",
        "cache hits": "60.0%",
    }
    assert tab.texts(".groups td.number") == ["18.0 GB", "1,440", "33.3%", "50.0%", "2.70 GB", "360", "0.0%", "100.0%"]
    first = "1 Mar 2026, 12:00 – 12:05"
    for size in [browsing.PHONE, browsing.DESK]:
        tab.page.set_viewport_size(size)
        assert tab.hover("Bandwidth", 0) == [first, "big 10.0 Mbit/s", "small 2.00 Mbit/s", "Total 12.0 Mbit/s"]
        assert tab.hover("Requests", 0) == [first, "big 0.100 req/s", "small 0.0333 req/s", "Total 0.133 req/s"]
        assert tab.hover("Errors", 0) == [first, "big 33.3%", "small 0.0%"]
        assert tab.hover("Cache hits", 14)[1:] == ["big 50.0%", "small –", "Not known to be complete"]
    assert tab.text(".verdict strong") == "Not complete."
    tab.click("By host")
    assert tab.texts(".groups .name") == ["a.example", "b.example"]
    tab.click("b.example")
    assert (tab.texts(".groups .name"), tab.tiles()["requests"]) == (["lossy"], "360")
    tab.click("Host b.example ×")
    assert tab.texts(".groups .name") == ["steady", "lossy"]
    tab.click("By CDN")
    tab.click("big")
    assert (tab.text(".verdict strong"), tab.texts("rect.doubt")) == ("Complete.", [])
    tab.page.get_by_label("To", exact=True).fill("2026-03-01T17:00")
    tab.click("Show", "button")
    assert tab.text(".verdict strong") == "Complete through 1 Mar 2026, 16:00."
    tab.click("1 h")
    assert tab.text(".empty h2") == "No requests in this range"


def test_a_step_that_reaches_outside_the_range_has_the_rate_of_its_part_within(known, tab):
    tab.open(known[1]("overview", source="big", **{"from": "2026-03-01T12:35", "to": "2026-03-07"}))
    assert tab.hover("Bandwidth", 0) == ["1 Mar 2026, 12:00 – 13:00", "big 10.0 Mbit/s"]


def test_a_search_has_a_link_to_share_later_rows_and_a_csv_of_them_all(known, tab):
    tab.open(known[1]("search"))
    form = {"Where": "sc_status >= 500", "From": "2026-03-01", "Fields": "time, host sc_status", "Rows": "200"}
    for label, text in form.items():
        tab.page.get_by_label(label, exact=True).fill(text)
    tab.click("Search", "button")
    errors = [[iso(NOON + 30 * n).replace("Z", ".000Z"), "a.example", "503"] for n in range(480)]
    assert tab.texts(".records td") == [cell for row in errors[:200] for cell in row]
    with tab.page.expect_download() as download:
        tab.page.get_by_text("Download all as CSV").click()
    assert list(csv.reader(download.value.path().open())) == [["time", "host", "sc_status"], *errors]
    tab.click("Link to these rows")
    assert "&to=20" in tab.page.url and tab.page.get_by_label("Where").input_value() == "sc_status >= 500"
    tab.click("Later requests")
    tab.click("Later requests")
    assert tab.text(".records h2") == "80 requests, oldest first" and tab.texts(".records td")[:3] == errors[400]
    assert fetch(known[1]("search.csv", **PERIOD))[0] == 401
    status, whole = fetch(known[1]("search.csv", **PERIOD), Authorization=f"Bearer {TOKEN}")
    rows = list(csv.DictReader(io.StringIO(whole)))
    assert (status, len(rows), sum(int(row["bytes"]) for row in rows)) == (200, 1800, 20_700_000_000)
    tab.open(known[1]("search"))
    for example in tab.page.locator(".examples a").all():
        assert tab.page.request.get(example.evaluate("link => link.href")).status == 200


def test_completeness_marks_a_gap_where_it_is_and_its_commands_work(site, tab):
    Sender(site, "cdn", "a-whole").send(NOON + 4 * HOUR)
    Sender(site, "cdn", "b-stopped").send(NOON + 3 * HOUR)
    Sender(site, "cdn", "c-lossy").send(NOON + HOUR).send(NOON + 2 * HOUR, is_lost=True).send(NOON + 4 * HOUR)
    address = collect(site, ["cdn"], nodes=["a-whole", "d-unheard"])
    tab.open(address("completeness", **PERIOD))
    assert tab.texts(".edge .name b") == ["d-unheard", "c-lossy", "b-stopped", "a-whole"]
    assert tab.texts(".edge .badge") == ["Incomplete", "Incomplete", "Silent", "Complete"]
    assert tab.text(".verdict") == "Not complete. 2 edges have requests in doubt. 1 edge is silent."

    def across(row, mark):
        whole, part = (tab.page.locator(".edge").nth(row).locator(one).bounding_box() for one in [".timeline", mark])
        return [round((x - whole["x"]) / whole["width"], 2) for x in [part["x"], part["x"] + part["width"]]]

    assert (across(1, ".gap"), across(2, ".received"), across(3, ".received")) == ([0.25, 0.5], [0, 0.75], [0, 1])
    assert "file 2 is missing" in tab.texts(".reason")
    commands = tab.texts(".command")
    assert "cdnilog resend -c FILE --partner NAME --from 2026-03-01T13:00:00Z --to 2026-03-01T14:00:01Z" in commands
    for command in commands:
        if "retire" in command or command == commands[4]:
            site.run(*shlex.split(command)[1:])
    tab.open(address("completeness", **PERIOD))
    assert tab.text(".verdict") == "Complete. 1 finding has been accepted."
    assert json.loads(site.run("report", "-c", "collector", "--json", "--to", PERIOD["to"]))["complete"]
    assert tab.texts(".edge .badge") == ["Complete", "Complete", "Retired"]
    tab.page.get_by_text("c-lossy").click()
    assert tab.page.get_by_text(re.compile("Accepted by .*: TEXT")).is_visible()


def test_a_cdns_own_logs_show_their_quiet_times_and_are_never_called_complete(site, tab):
    line = '192.0.2.1 - - [01/Mar/2026:{}:{:02}:00 +0000] "GET /v HTTP/1.1" 200 5 "-" "tv"\n'
    (site / "cdn").mkdir()
    (site / "cdn/log").write_text("".join(line.format(hour, n) for hour in [12, 14, 15, 16] for n in range(60)))
    address = collect(site, ["cdn"], logs={"format": "combined"})
    for state, mark in [("Incomplete", "rect.gap"), ("Unverifiable", "rect.accepted")]:
        tab.open(address("completeness", **PERIOD))
        assert (tab.text(".verdict strong"), tab.text(".edge .badge")) == ("Not complete.", state)
        assert tab.text(mark).endswith("1 Mar 2026, 12:59 – 13:59")
        for command in tab.texts(".command"):
            if " accept " in command:
                site.run(*shlex.split(command)[1:])


def test_with_a_shared_store_the_pages_have_what_another_collector_has_stored(site, minio, tab):
    fleet, port = Fleet(site, minio), free_port()
    for name in ["own", "other"]:
        Sender(site, name, f"{name}-edge").send(NOON + 4 * HOUR, [request(NOON, 1000)])
        fleet.collector(name + ".yaml", source(name))
    config = json.loads((site / "own.yaml").read_text())
    admin = {"listen": f"127.0.0.1:{port}", "search": {"token": TOKEN}}
    (site / "own.yaml").write_text(json.dumps({**config, "admin": admin}))
    site.once("own.yaml")
    listening(site, "own.yaml", port)
    site.once("other.yaml")
    tab.open(f"http://127.0.0.1:{port}/console/?from=2026-03-01T12:00&to=2026-03-01T16:00")
    assert (tab.texts(".groups .name"), tab.text(".verdict strong")) == (["other", "own"], "Complete.")
    tab.click("Completeness")
    assert tab.texts(".edge .name b") == ["other-edge", "own-edge"]
    tab.click("Search")
    assert {"other-edge", "own-edge"} <= set(tab.texts(".records td"))


def test_a_gap_outside_the_range_is_not_hidden(known, tab):
    tab.open(known[1]("completeness", **{"from": "2026-03-01T14:05", "to": "2026-03-01T15:00"}))
    assert tab.text(".verdict strong") == "Complete."
    tab.click("1 finding is outside this range.")
    assert "file 2 is missing" in tab.texts(".reason")


def test_five_thousand_edges_come_worst_first_in_pages_and_stall_no_health_check(site, tab):
    for n in range(5000):
        gap = {"kind": "log-vanished", "from": iso(NOON), "until": iso(NOON + n)}
        until = NOON + (2 if n % 1000 == 7 else 4) * HOUR
        requests = [request(NOON + n, 1000 + n, f"host{n}.example")]
        Sender(site, "cdn", f"edge{n:04}").send(until, requests, gaps=[gap] if n % 50 == 49 else [])
    address = collect(site, ["cdn"])
    assert len(tab.open(address("completeness", **PERIOD)).body()) < 200_000
    assert tab.texts("[aria-label=State] a") == ["All 5,000", "Incomplete 100", "Silent 5", "Complete 4,895"]
    assert tab.texts(".edge .name b") == [f"edge{n:04}" for n in range(4999, 2500, -50)]
    tab.click("Next")
    assert (tab.text(".pager span"), tab.texts(".edge .name b")[0]) == ("51–100 of 5,000", "edge2499")
    tab.click("Silent 5")
    assert tab.texts(".edge .name b") == [f"edge{n}007" for n in range(5)]
    tab.page.get_by_label("Edge's name").fill("EDGE3")
    tab.click("Find", "button")
    assert tab.texts(".edge .name b") == ["edge3007"]
    for by, name in [("node", "edge{}"), ("host", "host{}.example")]:
        assert len(tab.open(address("overview", by=by, **PERIOD)).body()) < 500_000
        assert tab.tiles()["requests"] == "5,000"
        assert tab.texts(".groups .name") == [name.format(n) for n in range(4999, 4949, -1)]
        assert tab.hover("Requests", 16)[1:9] == [
            *(f"{name.format(n)} 0.00333 req/s" for n in range(4993, 5000)),
            f"Other {by.replace('node', 'edge')}s 0.643 req/s",
        ]

    # Far more pages are asked for than are made at once, and the probes are answered before the queue has gone.
    crowd = [ask(address("completeness", **PERIOD)) for _ in range(40)]
    assert [fetch(address("").replace("console/", probe))[0] for probe in ["healthz", "metrics"]] == [200, 200]
    assert len(select.select(crowd, [], [], 0)[0]) < len(crowd)
    for one in crowd:
        one.close()


def test_an_edges_page_shows_lag_backlog_and_rejected_lines_and_their_text_only_with_the_token(site, tab):
    port = free_port()
    (site / "blocked").touch()
    site.log(7)
    with (site / "logs/access.log").open("a") as log:
        log.write(f"203.0.113.9 {HOSTILE}\n")
    site.log(2)
    with (site / "logs/access.log").open("a") as log:
        log.write("no end yet")
    blocked = {"transport-type": "folder", "endpoint": {"path": "blocked"}, "name": HOSTILE}
    admin = {"listen": f"127.0.0.1:{port}", "search": {"token": TOKEN}}
    site.edge({"logging": {"transports": [blocked]}}, {"format": "combined"}, admin=admin)
    site.once("edge", 1)
    listening(site, "edge", port)
    tab.open(f"http://127.0.0.1:{port}/")
    tab.click("Console")
    assert tab.texts("header nav a") == ["This node"]
    assert tab.tiles() == {"lines read": "10", "lines rejected": "1", "lag": "10 B", "waiting for partners": "1 file"}
    assert tab.texts(".badge") == ["Rejected lines", "Failing"]
    assert tab.text(".name small") == HOSTILE and "blocked" in tab.text(".remark")
    assert "access.log:8" in tab.text(".rejected small") and "203.0.113.9" not in tab.page.content()
    tab.click("Show their text")
    assert tab.text(".rejected pre") == f"203.0.113.9 {HOSTILE}"
    assert fetch(tab.page.url)[0] == 401
    tab.open(f"http://127.0.0.1:{port}/console/completeness", 404)


def test_a_collector_with_nothing_says_so_on_every_page(site, tab):
    (site / "cdn").mkdir()
    address = collect(site, ["cdn"])
    response = tab.open(address("").removesuffix("/"))
    assert "default-src 'none'" in response.headers["content-security-policy"]
    assert "unsafe" not in response.headers["content-security-policy"]
    assert (tab.text(".verdict strong"), tab.text(".empty h2")) == ("Not complete.", "No requests in this range")
    tab.click("Completeness")
    assert (tab.text(".verdict strong"), tab.text(".reason")) == ("Not complete.", "nothing has come from it yet")
    tab.click("This node")
    assert tab.tiles()["records collected"] == "0"
    tab.click("Search")
    assert tab.text(".empty h2") == "No request matches"


def test_a_partners_text_stays_text_in_every_page_and_command(site, tab):
    long = "x" * 3000
    requests = [request(NOON, 5, agent=f"={HOSTILE}"), request(NOON + 1, 2**53, path=long, status=999)]
    for node in [HOSTILE, "--help", long, "\u202e\x1b[2J\n"]:
        Sender(site, "cdn", node).send(NOON + HOUR, requests)
    (site / "cdn" / HOSTILE.replace("/", " ")).write_text(HOSTILE)
    address = collect(site, ["cdn"], status=1)
    tab.open(address("node"))
    assert HOSTILE.replace("/", " ") in tab.text(".remark")
    tab.open(address("overview", by="node", **PERIOD))
    assert HOSTILE in tab.texts(".legend li")
    tab.hover("Bandwidth", 0)
    tab.click(HOSTILE)
    assert (tab.text(".chips bdi"), tab.tiles()["requests"]) == (HOSTILE, "2")
    tab.open(address("overview", **{"from": "1970-01", "to": "2199-12"}))
    wanted = {"where": "user_agent = '=" + HOSTILE.replace("'", "''") + "'", "fields": "user_agent", **PERIOD}
    tab.open(address("search", **wanted))
    assert tab.texts(".records td") == [f"={HOSTILE}"] * 4
    sheet = fetch(address("search.csv", **wanted), Authorization=f"Bearer {TOKEN}")[1]
    assert list(csv.reader(io.StringIO(sheet)))[1:] == [[f"'={HOSTILE}"]] * 4
    tab.open(address("search", **PERIOD))
    assert HOSTILE in tab.texts(".records td")
    tab.open(address("completeness", name=HOSTILE, **PERIOD))
    assert tab.page.get_by_label("Edge's name").input_value() == HOSTILE == tab.text(".edge .name b")
    tab.open(address("completeness", **PERIOD))
    for summary in tab.page.locator("details:not([open]) summary").element_handles():
        summary.click()
    tab.check()
    for command in tab.texts(".command"):
        if "retire" in command and ("--help" in command or "alert" in command):
            sh(f'cdnilog() {{ {BINARY} "$@"; }}; {command}', site.folder)
    streams = json.loads(site.run("audit", "-c", "collector", "--json", status=1))["streams"]
    assert {stream["node"] for stream in streams if stream["retired"]} == {HOSTILE, "--help"}
    assert not (site / "pwned").exists()


@pytest.mark.parametrize(
    ("page", "query", "said"),
    [
        ("completeness", {"from": HOSTILE}, "is not a time"),
        ("completeness", {"from": "2026-03-02", "to": "2026-03-01"}, "must be after"),
        ("completeness", {"state": "silnet"}, "did you mean silent?"),
        ("completeness", {"page": "-1"}, "is a number"),
        ("completeness", {"source": "bog"}, "did you mean big?"),
        ("overview", {"by": "hots"}, "did you mean host?"),
        ("overview", {"source": HOSTILE}, "unknown source"),
        ("search", {"where": "sc_staus = 1"}, "did you mean sc_status?"),
        ("search", {"where": "(" * 20_000}, "the filter is"),
        ("search", {"fields": HOSTILE}, "unknown field"),
        ("search", {"limit": "1001"}, "at most 1,000 rows"),
        ("node", {HOSTILE: "1"}, "unknown parameter"),
    ],
)
def test_a_wrong_address_says_what_is_wrong(known, tab, page, query, said):
    tab.open(known[1](page, **query), 400)
    assert said in tab.text("[role=alert]")


def test_damage_is_an_error_and_never_a_figure(site, tab):
    two_days = [request(NOON + day * 24 * HOUR + n, n) for day in range(2) for n in range(2000)]
    Sender(site, "cdn", "edge").send(NOON + 25 * HOUR, two_days)
    address = collect(site, ["cdn"])
    later = max((site / "collector-state/store").rglob("*.parquet"))
    later.write_bytes(bytes(byte ^ 1 for byte in later.read_bytes()))
    tab.open(address("search", **{"from": "2026-03-02"}), 503)
    assert later.name in tab.text("[role=alert]")
    assert fetch(address("search.csv", **{"from": "2026-03-02"}), Authorization=f"Bearer {TOKEN}")[0] == 503
    with pytest.raises(http.client.IncompleteRead):
        fetch(address("search.csv", **{"from": "2026-03-01"}), Authorization=f"Bearer {TOKEN}")
    ledger = site / "collector-state/ledger.sqlite"
    ledger.rename(site / "moved")
    ledger.write_bytes(b"no database" * 1000)
    for page in ["overview", "completeness", "search", "node"]:
        tab.open(address(page, **PERIOD) if page != "node" else address(page), 503)
        assert "The data cannot be read" in tab.text("[role=alert]") and tab.texts("dd, .verdict.whole") == []


def test_the_reports_chart_has_axes_and_values_in_light_and_dark_and_on_a_phone(known, tab):
    site, _ = known
    period = ["--from", PERIOD["from"], "--to", PERIOD["to"]]
    (site / "report.html").write_bytes(site.run("report", "-c", "collector", "--format", "html", *period))
    tab.open((site / "report.html").as_uri())
    assert tab.texts(".scale li") == ["12.5 Mbit/s", "10 Mbit/s", "7.5 Mbit/s", "5 Mbit/s", "2.5 Mbit/s", "0 bit/s"]
    assert tab.texts(".dates text")[:3] == ["12:00", "12:30", "13:00"]
    assert tab.texts(".legend li") == ["Bandwidth", "95th percentile, 12.0 Mbit/s"]
    assert "Traffic by source, host and day" in tab.texts("h2") and "unknown" not in tab.page.inner_text("body")
    assert tab.text(".footnote") == "Left out, since the logs lack a field: sessions (s-sid)."
    backgrounds = []
    for size, scheme in [(browsing.DESK, "light"), (browsing.PHONE, "dark")]:
        tab.page.set_viewport_size(size)
        tab.page.emulate_media(color_scheme=scheme)
        assert tab.hover("Bandwidth", 0) == ["1 Mar 2026, 12:00 – 12:05", "Bandwidth 12.0 Mbit/s"]
        assert tab.hover("Bandwidth", 23) == ["1 Mar 2026, 13:55 – 14:00", "Bandwidth 10.0 Mbit/s"]
        assert tab.hover("Bandwidth", 47)[0] == "1 Mar 2026, 15:55 – 16:00"
        labels = [label.bounding_box() for label in tab.page.locator(".dates text:visible").all()]
        assert len(labels) >= 4 and all(label["height"] >= 11 for label in labels)
        assert all(one["x"] + one["width"] < other["x"] for one, other in itertools.pairwise(labels))
        backgrounds.append(tab.page.evaluate("getComputedStyle(document.body).backgroundColor"))
    light, dark = (int(re.search(r"\d+", colour)[0]) for colour in backgrounds)
    assert light > 200 and dark < 50


def test_the_report_and_the_overview_leave_out_what_a_combined_log_lacks(site, tab):
    drop = {"transport-type": "folder", "endpoint": {"path": "cdn"}}
    site.log(5)
    site.edge({"logging": {"transports": [drop]}})
    site.once("edge")
    tab.open(collect(site, ["cdn"])("overview", **PERIOD))
    assert tab.texts("figure h2") == ["Bandwidth", "Requests", "Errors"] and "cache hits" not in tab.tiles()
    assert tab.texts(".footnote")[0] == "Left out, since the logs lack a field: cache hits (s-cached)."
    for call in [["collector"], ["edge", "--partner", "one"]]:
        (site / "report.html").write_bytes(site.run("report", "--format", "html", "-c", *call))
        tab.open((site / "report.html").as_uri())
        assert "cache hits (s-cached)" in tab.text(".footnote") and tab.tiles()["requests"] == "5"
        assert "cache hits" not in tab.texts("dt, th") and "unknown" not in tab.texts("dd, td")


def test_the_demo_shows_three_cdns_an_invoice_and_one_gap_that_its_command_mends(site, tab):
    with (site / "demo.log").open("wb") as log:
        demo = subprocess.Popen([BINARY, "demo", "--keep-running", "--dir", site / "demo"], stdout=log, stderr=log)
    try:
        wait_until(lambda: "Ctrl-C" in (site / "demo.log").read_text() or demo.poll() is not None, 200)
        said = (site / "demo.log").read_text()
        console, edge = re.findall(r"http://\S+/console/", said)
        tab.open(console)
        assert sorted(tab.texts(".groups .name")) == ["dcdn1", "dcdn2", "dcdn3"] and len(tab.texts("figure")) == 4
        assert "Total" in said and "Live bandwidth" in (site / "demo/invoice.html").read_text()
        password = re.search(r"password (\w+)", said)[1]
        assert fetch(console + "search.csv?limit=3", Authorization=f"Bearer {password}")[1].count("\n") == 4
        tab.click("Completeness")
        assert len(tab.texts(".edge")) == 6 and len(tab.texts("rect.gap")) == 1
        tab.open(edge)
        site.run(*shlex.split(tab.texts(".command")[-1])[1:])
        wait_until(lambda: "Complete through" in fetch(console + "completeness")[1])
    finally:
        demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0
    assert not works(lambda: fetch(console)) and not works(lambda: fetch(edge))
