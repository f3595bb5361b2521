"""The folder that the cases work in, and how they run cdnilog and check its output."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import logs
from measure import Cost, median, run

BINARY = os.environ["CDNILOG"]
LINES = int(os.environ.get("CDNILOG_BENCH_LINES", "2000000"))
PLAIN = {"feed": {"compression": "none"}}
Json = dict[str, Any]


def show(name: str, cost: Cost, lines: int = LINES, remark: str = "") -> None:
    rates = f"{lines / cost.cpu / 1e6:6.2f} M per CPU-second {lines / cost.wall / 1e6:6.2f} M per second"
    print(f"{name:42} {rates} {cost.memory:5.0f} MiB  {remark}", flush=True)


class Bench:
    def __init__(self, folder: Path, runs: int) -> None:
        self.folder, self.runs = folder, runs
        self.totals: dict[str, int] = {}

    def log(self, name: str) -> Path:
        if name not in self.totals:
            self.totals[name] = logs.write(self.folder / name, name, LINES)
        return self.folder / name

    def configure(self, role: str, config: Json) -> None:
        (self.folder / role).write_text(json.dumps({"node": role, "state-dir": f"{role}-state", **config}, default=str))

    def edge(self, log: Path, partner: Json = PLAIN, source: Json | None = None, **more: Any) -> None:
        inputs = [{"name": "edge", "paths": log, "default-host": "cdn.example", **(source or {})}]
        self.configure("edge", {"inputs": inputs, "partners": [{"name": "one", "hosts": "*", **partner}], **more})

    def ask(self, arguments: str) -> Any:
        return json.loads(subprocess.check_output([BINARY, *arguments.split()], cwd=self.folder))

    def once(self, role: str, *before: str, binary: str = BINARY) -> Cost:
        shutil.rmtree(self.folder / f"{role}-state", ignore_errors=True)
        return run([*before, binary, "run", "-c", role, "--once"], self.folder)

    def command(self, arguments: str, *more: str) -> Cost:
        return run([BINARY, *arguments.split(), *more], self.folder)

    def repeat(self, work: Callable[[], Cost]) -> Cost:
        return median([work() for _ in range(self.runs)])

    def in_turns(self, *works: Callable[[], Cost]) -> list[Cost]:
        """The median of each. They take turns, so that a busy minute of the machine weighs on all."""
        runs = [[work() for work in works] for _ in range(self.runs)]
        return [median(costs) for costs in zip(*runs, strict=True)]

    def check_files(self, count: int = LINES) -> None:
        files = sorted((self.folder / "edge-state/spool").glob("*/*.file"))
        verdicts = subprocess.check_output([BINARY, "verify", "--json", *files]).splitlines()
        assert sum(json.loads(verdict)["records"] for verdict in verdicts) == count

    def check_report(self, arguments: str, count: int, total: int) -> None:
        found = self.ask(f"report {arguments} --format json")["total"]
        assert (found["requests"], found["bytes"]) == (count, total), found

    def checked_edge(self, name: str) -> Cost:
        """One run of the edge, which has been configured for the log of this name."""
        cost = self.once("edge")
        self.check_files()
        headers = logs.HEADER_BYTES * LINES if name in ("custom", "json") else 0
        self.check_report("-c edge --partner one", LINES, self.totals[name] + headers)
        return cost

    @contextmanager
    def daemon(self, role: str) -> Iterator[int]:
        with subprocess.Popen([BINARY, "run", "-c", role], cwd=self.folder, stderr=subprocess.PIPE, text=True) as child:
            try:
                assert child.stderr and any(line.startswith("ready") for line in child.stderr)
                yield child.pid
            finally:
                child.terminate()
