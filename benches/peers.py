"""Other log shippers, each reading the combined format and writing its fields to a file. None hashes or syncs."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path

from measure import Cost, run

TOOLS = Path(os.environ["CDNILOG_TOOLS"])
SYSLOG = TOOLS / "syslog/usr"
COLUMNS = ["client", "ident", "user", "time", "request", "status", "size", "referer", "agent"]
WRITTEN = ["time", "client", "request", "status", "size", "agent", "referer"]


def follow(path: Path, mark: bytes, count: int) -> Callable[[], bool]:
    """A condition: that a growing file has `count` marks, each within a line."""
    seen = offset = 0

    def has_all() -> bool:
        nonlocal seen, offset
        if path.exists():
            with path.open("rb") as file:
                file.seek(offset)
                whole = (chunk := file.read())[: chunk.rfind(b"\n") + 1]
            seen, offset = seen + whole.count(mark), offset + len(whole)
        return seen >= count

    return has_all


def check_columns(path: Path, count: int, total: int) -> None:
    with path.open() as file:
        sizes = [int(line.split("\t")[WRITTEN.index("size")]) for line in file]
    assert (len(sizes), sum(sizes)) == (count, total), path


def syslog_ng(folder: Path, log: Path, count: int, total: int) -> Cost:
    template = "\\t".join(f"${{{name}}}" for name in WRITTEN)
    (folder / "config").write_text(f"""@version: 3.38
        options {{ stats-freq(0); use-dns(no); dns-cache(no); keep-hostname(yes); }};
        log {{
            source {{ file("{log}" flags(no-parse) log-fetch-limit(1000) log-iw-size(2000)); }};
            parser {{
                csv-parser(columns({", ".join(COLUMNS)}) delimiters(" ") quote-pairs('""[]') dialect(escape-none));
            }};
            destination {{ file("{folder}/out" template("{template}\\n") flush-lines(1000) log-fifo-size(200000)); }};
            flags(flow-control);
        }};""")
    modules = next(SYSLOG.glob("lib/syslog-ng/*/libaffile.so")).parent
    paths = [f"--{flag}={folder}/{flag}" for flag in ["persist-file", "pidfile", "control"]]
    command = [
        f"{SYSLOG}/sbin/syslog-ng",
        "-F",
        "--no-caps",
        "-f",
        f"{folder}/config",
        f"--module-path={modules}",
        *paths,
    ]
    cost = run(command, folder, follow(folder / "out", b"\n", count), {"LD_LIBRARY_PATH": str(modules.parent)})
    check_columns(folder / "out", count, total)
    return cost


def rsyslog(folder: Path, log: Path, count: int, total: int) -> Cost:
    quoted = '"%{}:char-to:"%"'.format
    rule = f"%client:word% %-:word% %-:word% [%time:char-to:]%] {quoted('request')} %status:word% %size:word% "
    (folder / "rules").write_text(f"version=2\nrule=:{rule}{quoted('referer')} {quoted('agent')}\n")
    template = "\\t".join(f"%$!{name}%" for name in WRITTEN)
    (folder / "config").write_text(f"""global(workDirectory="{folder}")
        module(load="imfile") module(load="mmnormalize")
        template(name="fields" type="string" string="{template}\\n")
        ruleset(name="parse" queue.type="Direct") {{
            action(type="mmnormalize" rulebase="{folder}/rules")
            action(type="omfile" file="{folder}/out" template="fields" ioBufferSize="256k"
                flushOnTXEnd="off" asyncWriting="on" flushInterval="1")
        }}
        input(type="imfile" file="{log}" tag="log" ruleset="parse" maxSubmitAtOnce="10000")""")
    modules = next(SYSLOG.glob("lib/*/rsyslog"))
    command = [f"{SYSLOG}/sbin/rsyslogd", "-n", "-iNONE", "-f", f"{folder}/config", f"-M{modules}"]
    cost = run(command, folder, follow(folder / "out", b"\n", count))
    check_columns(folder / "out", count, total)
    return cost


def opentelemetry(folder: Path, log: Path, count: int, total: int) -> Cost:
    # Its CSV parser is cheaper than its regular expressions. It knows no brackets, so the time is two columns.
    header = " ".join(COLUMNS).replace("time", "time zone")
    parser = {"type": "csv_parser", "delimiter": " ", "header": header, "parse_to": "body"}
    config = {
        "receivers": {"file_log": {"include": [str(log)], "start_at": "beginning", "operators": [parser]}},
        "exporters": {"file": {"path": f"{folder}/out"}},
        "service": {
            "telemetry": {"metrics": {"level": "none"}},
            "pipelines": {"logs": {"receivers": ["file_log"], "exporters": ["file"]}},
        },
    }
    (folder / "config").write_text(json.dumps(config))
    command = [f"{TOOLS}/otel/collector", "--config", f"file:{folder}/config"]
    cost = run(command, folder, follow(folder / "out", b'"key":"size"', count), {"GOGC": "400"})
    with (folder / "out").open() as file:
        sizes = [int(size) for line in file for size in re.findall(r'"size","value":\{"stringValue":"(\d+)', line)]
    assert (len(sizes), sum(sizes)) == (count, total)
    return cost


PEERS = {"syslog-ng": syslog_ng, "rsyslog": rsyslog}
if (TOOLS / "otel/collector").exists():
    PEERS["OpenTelemetry Collector"] = opentelemetry
