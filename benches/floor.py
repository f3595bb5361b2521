"""The least that an edge could do: read a log, hash it, and write it with a sync."""

import hashlib
import os
import time
from pathlib import Path

from measure import Cost

CHUNK = 256 << 10


def floor(log: Path, copy: Path) -> Cost:
    """Python adds three calls for each chunk. The work is done in OpenSSL and in the kernel."""
    buffer, digest = memoryview(bytearray(CHUNK)), hashlib.sha256()
    os.sync()
    cpu, wall = time.process_time(), time.monotonic()
    with log.open("rb", buffering=0) as source, copy.open("wb", buffering=0) as out:
        while length := source.readinto(buffer):
            digest.update(buffer[:length])
            out.write(buffer[:length])
        os.fsync(out.fileno())
    cost = Cost(time.process_time() - cpu, time.monotonic() - wall, 0)
    assert copy.stat().st_size == log.stat().st_size
    copy.unlink()
    return cost
