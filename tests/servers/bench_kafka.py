"""How long a line takes from the log to a consumer, at 5,000 lines a second. It prints, and asserts no time.

cargo build --release && CDNILOG=$PWD/target/release/cdnilog tests/servers/run.sh -s tests/servers/bench_kafka.py
"""

import json
import threading
import time

import confluent_kafka
import pytest
from test_transports import Way

BURST, BURSTS = 50, 2000


@pytest.mark.parametrize("kind", ["kafka", "exactly-once"])
def test_latency(request, site, kind):
    way = Way(request, site, kind)
    consumer = confluent_kafka.Consumer({"bootstrap.servers": way.server.address, "group.id": way.name})
    consumer.assign([confluent_kafka.TopicPartition(way.name, n, confluent_kafka.OFFSET_BEGINNING) for n in range(3)])
    site.log(BURST)
    site.start("edge")
    assert len(consumer.consume(BURST, 60)) == BURST
    written, delays = [0.0], []

    def write():
        for _ in range(BURSTS):
            written.append(time.monotonic())
            site.log(BURST)
            time.sleep(0.01)

    threading.Thread(target=write).start()
    while len(delays) < BURST * BURSTS:
        message = consumer.poll(60)
        delays.append(time.monotonic() - written[json.loads(message.value())["sc-total-bytes"] // BURST])
    delays.sort()
    print(f"\n{kind}: median {delays[len(delays) // 2]:.2f} s, 99th percentile {delays[len(delays) * 99 // 100]:.2f} s")
