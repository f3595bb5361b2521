"""The cases that measure an edge."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import logs
import real
from bench import LINES, PLAIN, Bench, Json, show
from floor import floor
from measure import Cost, cpu_so_far, median
from peers import PEERS

MASK = {"type": "MI.LoggingTransformMaskIp", "value": {"mask-lsb-v4": 12}}
HASH = {"type": "MI.LoggingTransformHash", "value": {"function": "SHA256"}}
PARTNERS: dict[str, Json] = {
    "uncompressed": PLAIN,
    # The log has five agents, and the edge remembers their hashes.
    "gzip, mask and HMAC": {
        "feed": {},
        "transforms": [
            {"record-fields": ["c-ip"], "transforms": [MASK]},
            {"record-fields": ["cs(User-Agent)"], "transforms": [HASH]},
        ],
    },
    "gzip, HMAC of 5,000 groups": {"feed": {}, "transforms": [{"record-fields": ["c-groupid"], "transforms": [HASH]}]},
}


def edge(bench: Bench) -> None:
    """The combined format to sealed files, beside the floor and the peers, which take turns with it."""
    log = bench.log("combined")
    costs: dict[str, list[Cost]] = {}
    floors = []
    for _ in range(bench.runs):
        for name, peer in PEERS.items():
            with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
                costs.setdefault(name, []).append(peer(Path(folder), log, LINES, bench.totals["combined"]))
        floors += [floor(log, bench.folder / "copy") for _ in range(2)]
        for name, partner in PARTNERS.items():
            bench.edge(log, partner)
            costs.setdefault(f"cdnilog, {name}", []).append(bench.checked_edge("combined"))
    best = min(floors)
    show("the floor, at its best", best)
    for name, runs in costs.items():
        cost = median(runs)
        speed = median(costs["syslog-ng"]).cpu / cost.cpu
        show(name, cost, remark=f"{speed:.1f} times syslog-ng's speed, {cost.cpu / best.cpu:.2f} times the floor")


def formats(bench: Bench) -> None:
    """The cost of a byte in the recommended nginx format, in JSON, and in lines that no short cut can read."""
    custom = {"log-format": (real.ROOT / "formats/nginx.conf").read_text()}
    sources = {"combined": {}, "custom": custom, "json": {"format": "json"}, "escaped": {}}

    def read(name: str) -> Cost:
        bench.edge(bench.log(name), source=sources[name])
        return bench.checked_edge(name)

    costs = dict(zip(sources, bench.in_turns(*(partial(read, name) for name in sources)), strict=True))
    of_byte = {name: cost.cpu / bench.log(name).stat().st_size for name, cost in costs.items()}
    for name, cost in costs.items():
        show(f"format: {name}", cost, remark=f"{of_byte[name] / of_byte['combined']:.2f} times the cost of a byte")


def cores(bench: Bench) -> None:
    """One input file on one core and on two, which take turns."""
    bench.edge(bench.log("combined"))
    first, second = sorted(os.sched_getaffinity(0))[:2]
    one, two = bench.in_turns(
        lambda: bench.once("edge", "taskset", "-c", f"{first}"),
        lambda: bench.once("edge", "taskset", "-c", f"{first},{second}"),
    )
    with (bench.folder / "edge-state/spool/1/1.file").open() as file:
        ids = [int(line.split("n=")[-1].split("\t")[0]) for line in file if line[0] != "#"]
    assert ids == list(range(LINES))
    show("one core", one)
    show("two cores", two, remark=f"{one.wall / two.wall:.2f} times as fast, in order")


def partners(bench: Bench) -> None:
    """A log of 1,000 hosts, for one partner and for a partner each."""
    bench.edge(bench.log("hosts"))
    one = bench.repeat(lambda: bench.checked_edge("hosts"))
    bench.edge(
        bench.log("hosts"), partners=[{"name": f"p{n}", "hosts": f"site{n}.example", **PLAIN} for n in range(1000)]
    )
    many = bench.repeat(lambda: bench.once("edge"))
    bench.check_files()
    show("1 partner", one)
    show("1,000 partners", many, remark=f"{many.cpu / one.cpu:.2f} times the CPU")


def memory(bench: Bench) -> None:
    """The edge at 2 and at 20 million lines."""
    for days in [1, 10]:
        logs.repeat(bench.log("combined"), days, bench.folder / "repeated")
        bench.edge(bench.folder / "repeated")
        show(f"edge, {days * LINES:,} lines", bench.once("edge"), days * LINES)
        bench.check_files(days * LINES)


def idle(bench: Bench) -> None:
    """A daemon that serves a feed and its admin pages, with nothing to read."""
    serve = {"listen": "127.0.0.1:0", "allow-plaintext": True}
    bench.edge(bench.log("combined"), serve=serve, admin={"listen": "127.0.0.1:0"})
    bench.once("edge")
    with bench.daemon("edge") as pid:
        time.sleep(3)
        before = cpu_so_far(pid)
        time.sleep(30)
        print(f"{'idle':42} {(cpu_so_far(pid) - before) / 30:.3%} of a core", flush=True)


def kafka(bench: Bench) -> None:
    """The edge's side of Kafka, with the broker on the same machine. CDNILOG_RELEASED names a build to compare."""
    released = os.environ.get("CDNILOG_RELEASED")
    with real.Kafka() as broker:
        broker.make_topic("bench")
        endpoint = {"bootstrap-servers": [broker.address], "topic": "bench"}
        place = {
            "transport-type": "MI.LoggingTransportKafka",
            "endpoint": endpoint,
            "record-type": "opencaching_standard_json_v1",
        }
        bench.edge(bench.log("combined"), {"logging": {"transports": [place]}, "connect": {"allow-plaintext": True}})
        builds = [partial(bench.once, "edge")]
        if released:
            builds.append(partial(bench.once, "edge", binary=released))
        ours, *others = bench.in_turns(*builds)
        assert broker.count("bench") == LINES * bench.runs * len(builds)
    show("Kafka", ours)
    for other in others:
        show("Kafka, the released build", other, remark=f"this build is {other.cpu / ours.cpu:.2f} times as fast")
