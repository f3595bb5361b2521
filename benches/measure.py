"""What a process costs."""

import os
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    cpu: float
    """User and system time, in seconds."""
    wall: float
    memory: float
    """The most that was resident, in MiB."""


def peak_memory(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return max((int(line.split()[1]) / 1024 for line in status.splitlines() if line.startswith("VmHWM")), default=0)


def cpu_so_far(pid: int) -> float:
    """That of a running process's threads, to the nanosecond."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def run(
    command: Sequence[str | Path],
    folder: Path,
    until: Callable[[], bool] = lambda: False,
    variables: Mapping[str, str] | None = None,
) -> Cost:
    """Run a command to its end, or stop it once `until` holds."""
    os.sync()
    with (folder / "said").open("w") as said:
        started, memory, is_stopped = time.monotonic(), 0.0, False
        environment = {**os.environ, **(variables or {})}
        child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=said, env=environment)
    while (ended := os.wait4(child.pid, os.WNOHANG))[0] == 0:
        memory = max(memory, peak_memory(child.pid))
        if not is_stopped and (until() or time.monotonic() - started > 900):
            os.kill(child.pid, signal.SIGTERM)
            is_stopped = True
        time.sleep(0.005)
    child.returncode = os.waitstatus_to_exitcode(ended[1])
    assert child.returncode == 0, f"{command}\n{(folder / 'said').read_text()[-2000:]}"
    return Cost(ended[2].ru_utime + ended[2].ru_stime, time.monotonic() - started, memory)


def median(costs: Sequence[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))
