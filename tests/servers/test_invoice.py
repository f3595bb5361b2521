"""Invoices against ones worked out with fractions from the raw log, and signatures against OpenSSL."""

import csv
import hashlib
import io
import json
import math
import random
import re
import shutil
import subprocess
from collections import Counter
from datetime import UTC, datetime
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest
from real import ROOT

MANUAL = (ROOT / "docs/reference/invoices.md").read_text()
SIDES = [["-c", "collector", "--source", "dcdn"], ["-c", "edge", "--partner", "one"]]
MARCH = ["--from", "2026-03", "--to", "2026-04"]
UNITS = {"GB": 10**9, "TB": 10**12, "GiB": 2**30, "TiB": 2**40}
HOSTILE = "=<script>alert(1)</script>"
START = int(datetime(2026, 3, 1, tzinfo=UTC).timestamp())
FILTERS = {
    None: lambda host, status: True,
    "host = 'live.example'": lambda host, status: host == "live.example",
    "sc_status < 400 and host like 'vod%'": lambda host, status: status < 400 and host.startswith("vod"),
}


def deliver(site, requests, more=""):
    """Each request is a time, a host, a status and a size."""
    lines = [f"{second}.000 {host} /v {status} {size}\n" for second, host, status, size in sorted(requests)]
    (site / "logs/log").write_text("".join(lines[:1]) + more + "".join(lines[1:]))
    place = {"transport-type": "folder", "endpoint": {"path": "drop"}}
    log = {"log-format": "$msec $host $request_uri $status $bytes_sent"}
    site.edge({"logging": {"transports": [place]}}, log)
    site.configure("collector", sources=[{"name": "dcdn", **place}])
    site.once("edge")
    site.once("collector")


def invoice(site, card, *arguments, side=SIDES[0], form="json", status=0):
    (site / "rates.yaml").write_text(card if isinstance(card, str) else json.dumps(card))
    output = site.run("invoice", *side, "--rates", "rates.yaml", "--format", form, *arguments, status=status).decode()
    return json.loads(output) if form == "json" and status == 0 else output


def expected(line, requests, start, end, decimals=2):
    wanted = FILTERS[line.get("where")]
    own = [(second, size) for second, host, status, size in requests if start <= second < end and wanted(host, status)]
    if line["per"] == "10k-requests":
        quantity = Fraction(len(own), 10_000)
    elif line["per"] == "p95-Mbps":
        buckets = Counter()
        for second, size in own:
            buckets[second // 300] += size
        ranked = sorted(buckets[bucket] for bucket in range(start // 300, end // 300))
        quantity = Fraction(ranked[math.ceil(Fraction(95, 100) * len(ranked)) - 1] * 8, 300 * 10**6)
    else:
        quantity = Fraction(sum(size for _, size in own), UNITS[line["per"]])
    cost, below = Fraction(0), Fraction(0)
    for tier in line.get("tiers") or [line]:
        top = min(quantity, Fraction(str(tier.get("up-to", quantity))))
        cost, below = cost + (top - below) * Fraction(str(tier["price"])), top
    return quantity, Fraction(math.floor(cost * 10**decimals + Fraction(1, 2)), 10**decimals)


@pytest.mark.parametrize(
    ("zone", "first", "last", "hours"),
    [("Europe/Paris", "2026-03-28", "2026-03-30", 47), ("America/New_York", "2026-11-01", "2026-11-02", 25)],
)
def test_both_sides_get_the_independent_invoice_across_a_change_of_clocks(site, zone, first, last, hours):
    start, end = (int(datetime.fromisoformat(day).replace(tzinfo=ZoneInfo(zone)).timestamp()) for day in (first, last))
    assert end - start == hours * 3600
    chance = random.Random(hours)
    seconds = [start - 1, start, end - 1, end] + [chance.randrange(start - 7200, end + 7200) for _ in range(6000)]
    hosts, statuses = ["live.example", "vod1.example", "vod2.example"], [200, 200, 206, 404]
    requests = [(at, chance.choice(hosts), chance.choice(statuses), chance.randrange(10**10)) for at in seconds]
    deliver(site, requests)
    tiers = [{"up-to": 0.25, "price": 9.5}, {"up-to": 5, "price": 0.0375}, {"up-to": 900, "price": 0}, {"price": 0.011}]
    lines = [
        {"name": f"{per} {where}", "per": per, **pricing, **({"where": where} if where else {})}
        for per in [*UNITS, "10k-requests", "p95-Mbps"]
        for where in FILTERS
        for pricing in [{"tiers": tiers}, {"price": "123.456789012345678901"}]
    ]
    wanted = [expected(line, requests, start, end) for line in lines]
    period = ["--from", first, "--to", last, "--time-zone", zone]
    ours, theirs = (invoice(site, {"currency": "eur", "lines": lines}, *period, side=side) for side in SIDES)
    for line, (quantity, amount) in zip(ours["lines"], wanted, strict=True):
        assert Fraction(line["amount"]) == amount, line
        assert abs(Fraction(line["quantity"]) - quantity) < Fraction(1, 10**20)
    assert (ours["currency"], ours["complete"]) == ("EUR", True)
    assert Fraction(ours["total"]) == sum(amount for _, amount in wanted)
    assert all(ours[key] == theirs[key] for key in ["lines", "total", "statement-digest"])


def test_a_tier_ends_at_its_last_byte_and_half_a_cent_rounds_up_once(site):
    sizes = [10**10 - 1, 10**10, 10**10 + 1, 5 * 10**8, 5 * 10**8 - 1]
    deliver(site, [(START + 86400 * day, "a.example", 200, size) for day, size in enumerate(sizes)])
    line = {"name": "Traffic", "per": "GB", "tiers": [{"up-to": 10, "price": 0.01}, {"price": 10**9}]}
    days = [["--from", f"2026-03-0{day}", "--to", f"2026-03-0{day + 1}"] for day in range(1, 6)]
    totals = [invoice(site, {"currency": "USD", "lines": [line]}, *day)["total"] for day in days]
    assert totals == ["0.10", "0.10", "1.10", "0.01", "0.00"]
    # Each tier comes to 0.4 of a cent.
    halves = {**line, "tiers": [{"up-to": 5, "price": 0.0008}, {"price": 0.0008}]}
    assert invoice(site, {"currency": "USD", "lines": [halves]}, *days[1])["total"] == "0.01"
    flat = {"name": "Traffic", "per": "GB", "price": 0.14995}
    amounts = [invoice(site, {"currency": code, "lines": [flat]}, *days[1])["total"] for code in ["JPY", "USD", "KWD"]]
    assert amounts == ["1", "1.50", "1.500"]


def test_the_minimum_and_traffic_that_no_line_priced_are_shown_and_text_stays_text(site):
    deliver(site, [(START, "live.example", 200, 2 * 10**9), (START + 1, "other.example", 200, 77)])
    line = {"name": HOSTILE, "per": "GB", "price": 1.25, "where": "host = 'live.example'"}
    card = {"currency": "USD", "minimum": 10, "seller": HOSTILE, "lines": [line]}
    priced = invoice(site, card, *MARCH)
    assert [priced[key] for key in ["subtotal", "minimum-top-up", "total"]] == ["2.50", "7.50", "10.00"]
    assert priced["unpriced"]["hosts"] == [{"host": "other.example", "requests": 1, "bytes": 77}]
    assert all(f"`{key}`" in (ROOT / "docs/reference/output.md").read_text() for key in [*priced, *priced["lines"][0]])
    rows = list(csv.DictReader(io.StringIO(invoice(site, card, *MARCH, form="csv"))))
    assert (rows[0]["name"], [row["amount"] for row in rows]) == ("'" + HOSTILE, ["2.50", "7.50"])
    page = invoice(site, card, *MARCH, form="html")
    assert "<script" not in page and "other.example: 1 request" in page and priced["statement-digest"] in page


def test_a_bill_that_may_not_be_exact_is_only_a_draft_until_its_gap_is_accepted(site):
    deliver(site, [(START, "a.example", 200, 10**9), (START + 9, "a.example", 200, 10**9)], more="1 2 3 4 five\n")
    card = {"currency": "USD", "lines": [{"name": "Traffic", "per": "GB", "price": 1}]}
    for side in SIDES:
        assert invoice(site, card, *MARCH, side=side, status=1) == "" and "--draft" in site.said
        draft = invoice(site, card, *MARCH, "--draft", side=side)
        assert (draft["total"], draft["complete"], draft["draft"]) == ("2.00", False, True)
    (finding,) = json.loads(site.run("audit", "-c", "collector", "--json", status=1))["streams"][0]["findings"]
    site.run("accept", "-c", "collector", finding["id"], "--reason", "a broken line")
    issued = invoice(site, card, *MARCH)
    assert [(gap["id"], gap["reason"]) for gap in issued["accepted-gaps"]] == [(finding["id"], "a broken line")]


def test_a_line_or_a_period_that_prices_nothing_is_warned_of(site):
    deliver(site, [(START, "live.example", 200, 10**9)])
    lines = [
        {"name": where, "per": "GB", "price": 1, "where": where} for where in ["host = 'life.example'", "s_cached"]
    ]
    nothing, unknown = invoice(site, {"currency": "USD", "lines": lines}, *MARCH)["cautions"]
    assert "matches no request" in nothing and "no record of the period has" in unknown and unknown in site.said
    invoice(site, {"currency": "USD", "lines": lines}, "--from", "2019-03", "--to", "2019-04")
    assert "no requests at all" in site.said
    invoice(site, {"currency": "YEN", "lines": lines}, *MARCH, status=2)


def test_the_sender_refuses_a_line_that_needs_its_name_at_the_collector(site):
    deliver(site, [(START, "a.example", 200, 10**9)])
    card = {"currency": "USD", "lines": [{"name": "Traffic", "per": "GB", "price": 1, "where": "source = 'dcdn'"}]}
    assert invoice(site, card, *MARCH)["total"] == "1.00"
    invoice(site, card, *MARCH, side=SIDES[1], status=1)
    assert "`source` is not known" in site.said


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("per: GB, prise: 1", "did you mean `price`"),
        ("per: Gb, price: 1", "means bits"),
        ("per: GB", "either `price` or `tiers`"),
        ("per: GB, price: -1", "negative"),
        ("per: GB, price: '0,02'", "no comma"),
        ("per: GB, price: 0,02", "no comma"),
        ("price: 1,200.50, per: GB", "no comma"),
        ("per: GB, tiers: [{up-to: 10,000, price: 2}, {price: 1}]", "no comma"),
        ("per: GB, price: 1, where: host <> 'CDN.example'", "lower case"),
        ("per: GB, price: 0.1000000000000000001", "in quotes"),
        ("per: GB, tiers: [{up-to: 5, price: 1}]", "add a last tier"),
        ("per: GB, tiers: [{up-to: 5, price: 1}, {up-to: 5, price: 1}, {price: 1}]", "must be above 5"),
        ("per: GB, price: 1, where: c_ip is null", "c_ip"),
    ],
)
def test_a_wrong_rate_card_is_refused_at_its_line(site, line, words):
    invoice(site, f"\ufeffcurrency: USD\r\nlines:\r\n  - {{name: x, {line}}}\r\n", *MARCH, status=2)
    assert "rates.yaml:3:" in site.said and words in site.said


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_a_printed_draft_is_marked_on_every_page(site, paper):
    from playwright.sync_api import sync_playwright

    deliver(site, [(START, "a.example", 200, 123456789012)])
    lines = [{"name": f"Line {number}.", "per": "GB", "price": 1000} for number in range(70)]
    page = invoice(site, {"currency": "USD", "lines": lines}, *MARCH, "--draft", form="html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page()
        tab.set_content(page)
        tab.pdf(path=site / "invoice.pdf", format=paper)
    text = subprocess.run(["pdftotext", "-raw", site / "invoice.pdf", "-"], capture_output=True, check=True).stdout
    pages = text.decode().split("\f")[:-1]
    assert len(pages) > 1 and all("DRAFT" in page.replace(" ", "") for page in pages)
    assert sum(page.count("123,456.79") for page in pages) == 70 and "8,641,975.30" in "".join(pages)


def test_openssl_verifies_a_statement_and_a_changed_or_foreign_one_is_named(site):
    def shell(script):
        return subprocess.run(["sh", "-ec", script], cwd=site.folder, capture_output=True, check=False).returncode

    deliver(site, [(START + 300 * bucket, "a.example", 200, 300 + bucket) for bucket in range(500)])
    for name, side in zip(["ours", "theirs"], SIDES, strict=True):
        shell(f"openssl genpkey -algorithm ed25519 -out {name}.key; openssl pkey -in {name}.key -pubout >{name}.pub")
        (site / f"{name}.json").write_bytes(site.run("statement", *side, *MARCH, "--sign", f"{name}.key"))
    page = (ROOT / "docs/reference/compare.md").read_text()
    recipe = re.search(r"```sh title=verify.sh\n(.*?)```", page, re.DOTALL)[1]
    signed = json.loads((site / "ours.json").read_text())
    (site / "signed.json").write_text(json.dumps(signed, sort_keys=True, indent=7))
    assert shell(recipe) == 0
    form = json.loads((site / "canonical.json").read_text())
    del form["nodes"]
    card = re.search(r"```yaml title=rates.yaml\n(.*?)```", MANUAL, re.DOTALL)[1]
    digest = hashlib.sha256(json.dumps(form, separators=(",", ":")).encode()).hexdigest()
    assert invoice(site, card, *MARCH)["statement-digest"] == digest

    site.run("compare", "signed.json", "theirs.json", "--trust", "ours.pub", "--trust", "theirs.pub")
    site.run("compare", "signed.json", "theirs.json", "--trust", "ours.pub", status=1)
    assert "theirs.json is signed by" in site.said
    site.run("compare", "signed.json", "theirs.json", "--trust", "ours.key", status=2)
    (site / "bare.json").write_bytes(site.run("merge", "signed.json"))
    site.run("merge", "bare.json", "--trust", "ours.pub", status=1)
    assert "bare.json is not signed" in site.said
    bare = json.loads((site / "bare.json").read_text())
    (site / "bare.json").write_text(json.dumps({**bare, "p95-bps": 9e9}))
    assert b"p95-bps" in site.run("compare", "bare.json", "ours.json", status=1)
    twice = json.dumps(signed).replace('"buckets": {', '"buckets": {"2026-03-01T00:00:00Z": 1, ')
    (site / "signed.json").write_text(twice)
    site.run("merge", "signed.json", status=1)
    for change in [{"bytes": signed["bytes"] + 1}, {"nodes": []}, {"note": "paid"}]:
        (site / "signed.json").write_text(json.dumps({**signed, **change}))
        assert shell(recipe) != 0
        for command in [["merge"], ["compare", "theirs.json"]]:
            assert site.run(*command, "signed.json", status=1) == b"" and "signed.json was changed" in site.said
