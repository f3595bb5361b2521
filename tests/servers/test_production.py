"""The package, the units, monitoring and a full disk, under the real tools."""

import json
import os
import re
import shlex
import shutil
import subprocess
import time
import urllib.error
import urllib.request
import uuid
from pathlib import Path

import jsonschema
import pytest
import soak
import yaml
from conftest import BINARY
from real import ROOT, free_port, sh, wait_until, works

UNITS = ["edge", "collector", "gateway"]


def get(port, path):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}") as got:
            return got.status, got.read().decode()
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read().decode()


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    """Runs a script on a machine that has the package, and systemd as its PID 1."""
    package = sh(f"{ROOT}/packaging/deb.sh {BINARY}").decode().strip()
    group = Path(sh("findmnt -nfo TARGET -t cgroup2").decode().strip()) / f"cdnilog-test-{uuid.uuid4().hex[:8]}"
    group.mkdir()
    boot = f"{ROOT}/tests/servers/boot.sh {tmp_path_factory.mktemp('machine')} {package}"
    script = (
        f"echo $$ > {group}/cgroup.procs; exec unshare --mount --pid --net --uts --ipc --cgroup --kill-child {boot}"
    )
    outer = subprocess.Popen(["bash", "-ec", script], stdin=subprocess.DEVNULL)

    def run(script):
        assert outer.poll() is None, "systemd has ended"
        pid = Path(f"/proc/{outer.pid}/task/{outer.pid}/children").read_text().strip()
        assert Path(f"/proc/{pid}/comm").read_text() == "systemd\n"
        return sh(f"nsenter -t {pid} -m -p -n -u -i -r -w bash -ec {shlex.quote(script)}").decode()

    try:
        wait_until(lambda: outer.poll() is not None or works(lambda: run("systemctl is-active test.target")))
        yield run
        # pytest shows this only after a failure.
        print(run("journalctl -q -n 40"))
    finally:
        outer.kill()
        outer.wait()
        wait_until(lambda: works(lambda: sh(f"find {group} -depth -type d -delete")))


@pytest.mark.parametrize("role", UNITS)
def test_a_unit_verifies_and_scores_two_or_less(machine, role):
    unit = f"/lib/systemd/system/cdnilog-{role}.service"
    assert machine(f"systemd-analyze verify --recursive-errors=no {unit} 2>&1") == ""
    score = re.search(r"exposure level .*: ([\d.]+)", machine(f"systemd-analyze security --offline=true {unit}"))
    assert float(score[1]) <= 2.0


def test_the_package_has_its_man_pages_and_completions(machine):
    assert "every request counted once" in machine(
        "dpkg-deb --fsys-tarfile /package.deb | tar xO ./usr/share/man/man1/cdnilog.1.gz | zcat | man -l -"
    )
    completed = "COMP_WORDS=(cdnilog aud); COMP_CWORD=1; _cdnilog cdnilog aud cdnilog; echo $COMPREPLY"
    assert machine(f". /usr/share/bash-completion/completions/cdnilog; {completed}") == "audit\n"


def test_the_manuals_set_up_runs_under_systemd_with_keys_that_only_root_can_read(machine):
    line = '192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /v?n={0} HTTP/1.1" 200 {0} "-" "tv"\n'
    lines = shlex.quote("".join(map(line.format, range(10))))
    machine(f"""rm -rf /var/log/nginx; install -d -m 750 -g adm /var/log/nginx
        printf %s {lines} > /var/log/nginx/access.log; chgrp adm /var/log/nginx/*; chmod 640 /var/log/nginx/*
        sed -i 's/interval: 300/interval: 1/' /etc/cdnilog/edge.yaml""")
    for steps in re.findall(
        r"```sh\n(sudo .*?|for .*?)```", (ROOT / "docs/reference/install.md").read_text(), re.DOTALL
    ):
        machine(steps.replace("sudo ", "").replace("enable --now", "start"))
    report = "cdnilog report -c /etc/cdnilog/collector.yaml --format json"
    wait_until(lambda: json.loads(machine(report))["total"]["bytes"] == 45)
    assert (
        machine("stat -c '%U %a' /etc/cdnilog/edge.key /var/lib/cdnilog/edge/ledger.sqlite")
        == "root 600\ncdnilog 640\n"
    )

    show = "systemctl show --value cdnilog-edge -p"
    fed = machine(f"{show} WatchdogTimestampMonotonic")
    machine("systemctl reload cdnilog-edge")
    wait_until(lambda: machine(f"{show} WatchdogTimestampMonotonic") != fed)
    machine("echo 'nod: x' >> /etc/cdnilog/edge.yaml; if systemctl reload cdnilog-edge; then exit 1; fi")
    machine("sed -i '$d' /etc/cdnilog/edge.yaml; systemctl is-active cdnilog-edge")
    entries = lambda: machine("journalctl -q -o json CDNILOG_INPUT=edge").splitlines()
    wait_until(entries)
    assert json.loads(entries()[0])["PRIORITY"] == "4" and "only the body's size" in entries()[0]

    machine("systemctl reload cdnilog-gateway; systemctl stop 'cdnilog-*'")
    for role in UNITS:
        assert machine(f"systemctl show --value -p Result -p NRestarts cdnilog-{role}").split() == ["success", "0"]
    assert "sudo -u" in machine("cdnilog run -c /etc/cdnilog/edge.yaml --once 2>&1 || true")
    machine("dpkg --purge cdnilog; test -f /var/lib/cdnilog/collector/ledger.sqlite")


@pytest.mark.parametrize("source", ["git", "package"])
def test_cargo_installs_it_and_the_demo_runs_outside_the_checkout(tmp_path, source):
    if source == "git":
        origin = f"--git file://{ROOT} cdnilog"
    else:
        sh("cargo package --quiet --no-verify --allow-dirty", ROOT)
        sh(f"tar xf {ROOT}/target/package/cdnilog-*.crate --strip-components 1 --one-top-level=crate", tmp_path)
        origin = "--path crate"
    # A debug build shares the dependencies that are already built. The setting keeps its own crate apart.
    profile = f"--debug --target-dir {ROOT}/target --config profile.dev.package.cdnilog.debug=0"
    sh(f"cargo install --quiet --locked {profile} --root . {origin}", tmp_path)
    shutil.rmtree(tmp_path / "crate", ignore_errors=True)
    assert b" is complete." in sh("bin/cdnilog demo --dir demo", tmp_path)


@pytest.mark.parametrize("role", UNITS)
def test_the_schema_takes_the_example_configs_and_refuses_a_misspelt_key(site, role):
    schema, config = json.loads(site.run("schema")), yaml.safe_load(site.run("init", role))
    jsonschema.validate(config, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**config, "state-dri": "x"}, schema)


@pytest.fixture
def watched(site):
    """The admin port of a relay that has an input, a feed, a failing push, a source and a store that is down."""
    port, drop = free_port(), {"transport-type": "folder", "endpoint": {"path": "drop"}}
    site.log(5)
    site.edge({"logging": {"transports": [drop]}})
    site.once("edge")
    site.run("init", "certs")
    (site / "blocked").touch()
    (site / "drop/<script>alert(1)<\\script>").write_text("#version:\tcdni/1.0\r\n")
    blocked = {"transport-type": "folder", "endpoint": {"path": "blocked"}, "name": 'a "b" \\'}
    every = {"container-metadata": {"interval": 1}}
    site.configure(
        "both",
        inputs=[{"name": "edge", "paths": "logs/*"}],
        partners=[{"name": "one", "hosts": "*", "feed": every, "logging": {"transports": [{**blocked, **every}]}}],
        sources=[{"name": "dcdn", **drop}],
        serve={"listen": "127.0.0.1:0", "tls": {"cert": "edge.pem", "key": "edge.key", "client-ca": "ca.pem"}},
        store={
            "s3": {
                "host": f"http://127.0.0.1:{free_port()}",
                "bucket-name": "b",
                "access-key-id": "a",
                "access-key-secret": "s",
            },
            "connect": {"allow-plaintext": True},
        },
        admin={"listen": f"127.0.0.1:{port}"},
    )
    site.start("both")
    signs = ['quarantined_files{source="dcdn"} 1', "unpulled_expiry", "store_failing 1", "source_last_success"]
    wait_until(lambda: works(lambda: get(port, "/")) and all(sign in get(port, "/metrics")[1] for sign in signs))
    return port


def test_promtool_accepts_the_metrics_and_the_rules_and_each_rule_has_its_metric(site, watched):
    metrics, rules = get(watched, "/metrics")[1], ROOT / "packaging/alerts.yaml"
    sh("promtool check metrics", data=metrics.encode())
    sh(f"promtool check rules {rules}")
    exported = set(re.findall(r"^cdnilog_\w+", metrics, re.MULTILINE))
    assert set(re.findall(r"cdnilog_\w+", rules.read_text())) <= exported
    families = {re.sub(r"_(bucket|count|sum)$", "", name).split("_", 2)[-1] for name in exported}
    assert {name for name in families if name not in (ROOT / "docs/reference/monitoring.md").read_text()} == set()
    expiry = sh('date +%s -d "$(openssl x509 -noout -enddate -in edge.pem | cut -d= -f2)"', site.folder).decode()
    assert f'edge.pem"}} {expiry}' in metrics
    alerts = re.findall(r"alert: (\w+)", rules.read_text())
    assert re.findall(r"^## (Cdnilog\w+)", (ROOT / "docs/reference/runbook.md").read_text(), re.MULTILINE) == alerts


def test_chromium_shows_the_status_page_with_a_partners_text_as_text(site, watched):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    page = sh(f"chromium {flags} --user-data-dir=profile --dump-dom http://127.0.0.1:{watched}/", site.folder).decode()
    assert "<h1>cdnilog on both</h1>" in page and "needs attention" in page and "<td>failing</td>" in page
    assert "&lt;script&gt;alert(1)" in page and "<script" not in page
    request = urllib.request.Request(f"http://127.0.0.1:{watched}/", method="POST")
    with pytest.raises(urllib.error.HTTPError, match="405"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)


@pytest.mark.parametrize("role", ["edge", "collector"])
def test_a_full_disk_pauses_the_work_fails_health_and_loses_nothing(site, role):
    port, drop = free_port(), {"transport-type": "folder", "endpoint": {"path": "drop"}}
    admin = {role: {"admin": {"listen": f"127.0.0.1:{port}"}}}
    site.edge({"logging": {"transports": [{**drop, "container-metadata": {"interval": 1}}]}}, **admin.get("edge", {}))
    source = {"name": "dcdn", **drop, "poll-interval": "100ms"}
    site.configure("collector", sources=[source], store={"flush-interval": 0}, **admin.get("collector", {}))
    for folder in ["drop", f"{role}-state"]:
        (site / folder).mkdir()
    # The small disk is in the daemon's own mount namespace, and is reached through its root.
    script = f"mount -t tmpfs -o size=40m tmpfs {role}-state; exec {BINARY} run -c {role}"
    with (site / f"{role}.log").open("ab") as log:
        site.daemons.append(
            small := subprocess.Popen(["unshare", "-m", "sh", "-ec", script], cwd=site.folder, stderr=log)
        )
    site.start({"edge": "collector", "collector": "edge"}[role])
    inside = f"nsenter -t {small.pid} -m -w"

    def total():
        report = sh(f"{inside} {BINARY} report -c collector --brief --format json")
        return tuple(json.loads(report)["total"][figure] for figure in ["requests", "bytes"])

    wait_until(lambda: works(lambda: get(port, "/healthz")))
    for _ in range(2):
        site.log(3000)
        sh(f"{inside} sh -c 'cat /dev/zero > {role}-state/filler' || true")
        wait_until(lambda: get(port, "/healthz")[0] == 503)
        assert "full" in get(port, "/healthz")[1]
        for _ in range(5):
            site.log(1000)
            time.sleep(1)
        assert small.poll() is None
        sh(f"{inside} rm {role}-state/filler")
        wait_until(lambda: get(port, "/healthz")[0] == 200 and total()[0] >= site.written)
    assert total() == (site.written, sum(range(site.written)))
    sh(f"{inside} {BINARY} audit -c collector")
    assert len((site / f"{role}.log").read_text().splitlines()) < 20


def test_a_short_soak(tmp_path):
    soak.soak(tmp_path, kills=40, seed=1)
