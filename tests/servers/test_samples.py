"""Public logs, and the specifications' own examples."""

import functools
import http.server
import json
import re
import threading
import urllib.parse

import pytest
import yaml
from real import sh

# For each log, a pattern that finds the billed size in a line without any of cdnilog's help.
CLF, SQUID = rb'" \d{3} (\d+|-) "', rb"/\d{3} (\d+) "
SIZES = {
    "edges/apache-combined.log": CLF,
    "edges/nginx-combined.log": CLF,
    "edges/varnish-default.log": rb'" (?:\d{3}|-) (\d+|-) "',
    "edges/ats-squid.log": SQUID,
    "edges/squid-native.log": SQUID,
    "edges/caddy-json.log": rb'"size":(\d+)',
    "edges/haproxy-httplog.log": rb" -?\d+ \+?(\d+) - - ",
    "edges/nginx-cdn.log": rb'" \d{3} \d+ (\d+) ',
    "edges/nginx-json.log": rb'"bytes_sent":"(\d+)"',
    "public/cloudfront-encoding.log": rb"-C2\t(\d+)\t",
}
PUBLISHED = {
    "public/apache-combined.log": (10_000, 2_747_282_740),
    "public/cloudfront.log": (20, 2_073_512),
    "public/fastly-syslog-json.log": (20, 1_920_843),
    "public/iis-w3c.log": (210, 292_031),
    "public/cloudflare.json": (1, 570),
    "public/ats-squid.log": (40, 14_284_220),
}


def convert(site, samples, log, *options):
    path = samples / "logs" / log
    pasted = ["--log-format", path.with_suffix(".format").read_text()] if log == "edges/nginx-cdn.log" else []
    return site.run("convert", path, *pasted, *options)


@pytest.mark.parametrize("log", [*SIZES, *PUBLISHED])
def test_each_log_converts_to_its_totals_however_it_is_saved(site, samples, log):
    text = (samples / "logs" / log).read_bytes()
    sizes = [re.search(SIZES[log], line)[1] for line in text.split(b"\n") if log in SIZES and line[:1] not in b"#"]
    expected = PUBLISHED.get(log) or (len(sizes), sum(int(size.replace(b"-", b"0")) for size in sizes))
    (site / "out").write_bytes(convert(site, samples, log, "--body-size-as-total", "--fields", "all"))
    checked = json.loads(sh(f"python3 {samples}/tools/check_rfc7937.py out", site.folder))
    assert (checked["records"], checked["sc-total-bytes"]) == expected
    saved = b"\xef\xbb\xbf" + text.replace(b"\r\n", b"\n").replace(b"\n", b" \r\n\r\n")
    if log != "edges/nginx-cdn.log":
        assert site.run("cat", data=site.run("convert", data=saved)) == site.run(
            "cat", data=site.run("convert", data=text)
        )


@pytest.mark.parametrize("log", [log for log in SIZES if log.startswith("edges")])
def test_urls_agents_and_cache_states_agree_with_the_clients_view(site, samples, log):
    server = log.split("/")[1].split("-")[0]
    views = map(json.loads, (samples / f"logs/edges/{server}-client-view.jsonl").read_text().splitlines())
    views = [view for view in views if re.match("ua |url raw (quote|utf8)|url invalid|cmcd|hls|segment", view["case"])]
    rows = [line.split("\t") for line in convert(site, samples, log).decode().split("\r\n") if line[:1] not in "#"]
    unquote = urllib.parse.unquote_to_bytes
    logged = [(unquote(re.sub("^\\w+://[^/]*", "", row[5])), unquote(row[10][1:-1]), row[12]) for row in rows]
    has_agents, compared = any(agent for _, agent, _ in logged), 0
    for view in views:
        url, agent = unquote(bytes.fromhex(view["url_hex"])), bytes.fromhex(view["ua_hex"] or "")
        # Squid cuts the query off, and Go's JSON cannot hold bytes that are not UTF-8.
        is_whole = not (server == "squid" and b"?" in url) and not (server == "caddy" and "invalid" in view["case"])
        if view["status"] == 200 and is_whole and view["case"] != "ua dash":
            found = [(ours, hit) for path, ours, hit in logged if path == url]
            assert found and (not has_agents or agent in [ours for ours, _ in found]), view["case"]
            if view["case"].startswith(("hls", "segment")) and found[0][1] != "-":
                assert found["again" in view["case"]][1] == str(int("again" in view["case"])), view["case"]
            compared += 1
    assert compared >= 10


def unpaged(path):
    lines = path.read_text().replace("\f", "").splitlines()
    return "\n".join(line for line in lines if not re.match("Rosenblum|Internet-Draft|Le Faucheur|RFC 7937 ", line))


def test_the_rfcs_example_feed_leads_to_its_example_files(site, samples):
    feed = re.search(r"<\?xml.*?</feed>", unpaged(samples / "specs/rfc7937.txt"), re.DOTALL)[0]
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site / "www")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        feed = feed.replace("https://dcdn.example", url).replace("...", "")
        for source, figure in zip(re.findall(r'src="([^"]*)"', feed), ["figure4", "figure7"], strict=True):
            file = site / "www" / re.sub(r"\s", "", source).removeprefix(url + "/")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes((samples / f"vectors/rfc7937/{figure}.cdni").read_bytes())
        (site / "www/feed").write_text(feed)
        source = {"name": "dcdn", "type": "FCI.LoggingPullTransportAtomFeed", "endpoint": {"feed-href": f"{url}/feed"}}
        site.configure("collector", sources=[{**source, "connect": {"allow-plaintext": True}}])
        site.once("collector")
        server.shutdown()
    assert site.total()[0] == 3 + 2
    checked = site.run("verify", "--json", *sorted(samples.glob("vectors/rfc7937/*.cdni")))
    assert [json.loads(line)["records"] for line in checked.splitlines()] == [3, 3, 1, 2]


def draft_examples(samples):
    """Each top-level JSON example, with its slips of syntax mended."""
    text = unpaged(next(samples.glob("specs/draft-rosenblum*")))
    start, depth = None, 0
    for found in re.finditer(r'"[^"\n]*"|[{}]|^ +Figure \d+', text, re.MULTILINE):
        if "Figure" in found[0] and start is not None:
            example = re.sub(r'([}\]"\d])(\s*\n\s*["{])', r"\1,\2", text[start : found.start()].strip())
            example = re.sub(r'"[^"]*"', lambda string: re.sub(r"\s*\n\s*", " ", string[0]), example)
            yield int(found[0].split()[1]), example + "}" * depth
            start, depth = None, 0
        elif found[0] in "{}":
            start, depth = start or found.start(), depth + (1 if found[0] == "{" else -1)


def test_every_metadata_and_capability_example_of_the_draft_loads(site, samples):
    vault = {"endpoint": "https://vault.test/v1/kv", "namespace": "", "version": 1}
    cleartext = ("MI.SecretStoreTypeEmbedded", {"format": "cleartext"})
    outcomes = {}
    for figure, example in draft_examples(samples):
        if "generic-metadata-type" not in example and "capability-type" not in example:
            continue
        (site / "example").write_text(json.dumps(document := yaml.safe_load(example)))
        kind, settings = (
            ("MI.SecretStoreTypeVault", vault) if 'path"' in example and "secret-" in example else cleartext
        )
        ids = set(re.findall(r'"secret-store-id": *"([^"]*)"', example))
        stores = [{"secret-store-id": id, "secret-store-type": kind, "secret-store-config": settings} for id in ids]
        if "FCI.LoggingSource" in example:
            site.configure("edge", sources=[{"name": "dcdn", "capabilities": "example", "secret-stores": stores}])
        elif "capability-type" in example:
            value = document.get("capabilities", [document])[0]["capability-value"]
            site.edge({"feed": {}, "transforms": value.get("applied-transforms"), "secret-stores": stores})
        else:
            site.edge({"feed": {}, "logging": "example", "secret-stores": stores, "allow": {"rc4": True}})
        try:
            site.run("check", "-c", "edge")
        except AssertionError:
            outcomes[figure] = site.said
        else:
            outcomes[figure] = None
    errors = {figure: said for figure, said in outcomes.items() if said}
    assert len(outcomes) >= 10 and not errors, (list(outcomes), errors)


@pytest.mark.parametrize(
    ("by", "database", "client", "expected"),
    [
        ("city", "City", "81.2.69.160", "GB/ENG/London"),
        ("country", "Country", "81.2.69.160", "GB"),
        ("asn", "ASN", "1.128.0.1", "AS1221"),
    ],
)
def test_groups_come_from_maxmind_databases(site, samples, by, database, client, expected):
    group = {"by": by, "database": samples / f"vectors/maxmind/GeoLite2-{database}-Test.mmdb"}
    site.edge({"feed": {}, "c-groupid": group})
    (site / "logs/log").write_text(f'{client} - - [01/Mar/2026:12:00:00 +0000] "GET / HTTP/1.1" 200 5\n')
    site.once("edge")
    assert json.loads(site.run("cat", "edge-state/spool/1/1.file"))["c-groupid"] == expected


def test_a_relay_turns_figure_6_into_the_first_record_of_figure_7(site, samples):
    six, seven = ((samples / f"vectors/rfc7937/figure{n}.cdni").read_bytes() for n in (6, 7))
    (site / "logs/six").write_bytes(six)
    rewrite = {"from": "cdni-dcdn-2.dcdn-3.example.com", "to": "cdni-ucdn.dcdn-2.example.com"}
    feed = {"compression": "none", "fields": ["cs(User-Agent)", "cs(Referer)", "s-cached"]}
    source = {"name": "dcdn3", "type": "folder", "endpoint": {"path": "logs"}, "relay": True}
    site.configure(
        "relay", sources=[source], partners=[{"name": "ucdn", "hosts": "*", "u-uri": [rewrite], "feed": feed}]
    )
    site.once("relay")
    ours = (site / "relay-state/spool/1/1.file").read_bytes()
    assert re.search(rb"\n2013.*", ours)[0] == re.search(rb"\n2013.*", seven)[0]
