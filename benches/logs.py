"""Seeded access logs of streaming video, with the same requests in each format."""

import random
import time
from collections.abc import Iterator
from pathlib import Path

START = 1_772_366_400
PER_SECOND = 2000
HEADER_BYTES = 320
AGENTS = [
    "AppleCoreMedia/1.0.0.21A329 (iPhone; U; CPU OS 17_0 like Mac OS X; en_us)",
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36",
    "Mozilla/5.0 (Web0S; Linux/SmartTV) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/94.0.4606.128 Safari/537.36",
    "StreamApp/5.2.1 (Linux;Android 13) ExoPlayerLib/2.19.1",
    "Roku/DVP-13.0 (13.0.0.4213-46)",
]
COMBINED = '{client} - - [{clock}] "GET {url} HTTP/1.1" {status} {size} "{referer}" "{agent}"\n'
FORMATS = {
    "combined": COMBINED,
    "hosts": "site{site}.example:443 " + COMBINED,
    "escaped": COMBINED.replace("{agent}", r"\x22{agent}\x22"),
    "sites": "site{owner}.example:443 " + COMBINED,
    # As formats/nginx.conf has it.
    "custom": '{epoch:.3f} {took:.3f} {client} 192.0.2.10 443 https "cdn.example" "GET {url} HTTP/1.1" {status} {total} '
    '{size} HIT "-" "-" "-" "{agent}" "{referer}" "-" "video/mp4" "-" "-"\n',
    "json": '{{"time_iso8601":"{iso}","remote_addr":"{client}","host":"cdn.example","request":"GET {url} HTTP/1.1",'
    '"status":{status},"bytes_sent":{total},"body_bytes_sent":{size},"request_time":{took:.3f},'
    '"upstream_cache_status":"HIT","http_referer":"{referer}","http_user_agent":"{agent}"}}\n',
}


def viewer(chance: random.Random) -> tuple[str, str, str]:
    """An address, of which a quarter are IPv6, a user agent and a session."""
    six = (
        "2001:db8:"
        + ":".join(f"{chance.randrange(1, 65536):x}" for _ in range(2))
        + f"::{chance.randrange(1, 65536):x}"
    )
    four = f"198.{18 + chance.randrange(2)}.{chance.randrange(256)}.{chance.randrange(1, 255)}"
    return six if chance.random() < 0.25 else four, chance.choice(AGENTS), chance.randbytes(16).hex()


def lines(template: str, count: int) -> Iterator[tuple[str, int]]:
    """Each line, and its body's size. A line has about 240 bytes in the combined format."""
    chance = random.Random(8)
    viewers = [viewer(chance) for _ in range(20_000)]
    for number in range(count):
        if number % PER_SECOND == 0:
            second = time.gmtime(START + number // PER_SECOND)
            clock, iso = (
                time.strftime(form, second) for form in ["%d/%b/%Y:%H:%M:%S +0000", "%Y-%m-%dT%H:%M:%S+00:00"]
            )
        (client, agent, session), title = chance.choice(viewers), int(chance.paretovariate(0.7)) % 500
        query = chance.choice(["", "", f"token={chance.randbytes(16).hex()}&", f"CMCD=ot%3Dv%2Csid%3D%22{session}%22&"])
        size = chance.randrange(200_000, 4_000_000)
        line = template.format(
            client=client,
            clock=clock,
            iso=iso,
            epoch=START + number / PER_SECOND,
            took=size / 5e6,
            url=f"/vod/title-{title}/dash/video-1080p/segment-{chance.randrange(1800)}.m4s?{query}n={number}",
            status=404 if number % 97 == 0 else 200,
            size=size,
            total=size + HEADER_BYTES,
            referer=f"https://www.example.com/watch/{title}" if agent.startswith("Mozilla") else "-",
            agent=agent,
            site=number * 7919 % 1000,
            owner=title % 20,
        )
        yield line, size


def write(path: Path, name: str, count: int) -> int:
    """Write a log, and return the sum of its bodies' sizes."""
    total = 0
    with path.open("w") as log:
        for line, size in lines(FORMATS[name], count):
            log.write(line)
            total += size
    return total


def repeat(source: Path, days: int, path: Path) -> None:
    """Write a log in the combined format once for each of some days, with other ids and other sessions on each."""
    with path.open("wb") as log:
        for day in range(days):
            with source.open("rb") as lines:
                while chunk := lines.read(1 << 20) + lines.readline():
                    chunk = chunk.replace(b"[01/Mar/", b"[%02d/Mar/" % (day + 1))
                    log.write(chunk.replace(b"sid%3D%22", b"sid%%3D%%22%d" % day).replace(b"?n=", b"?n=%d." % day))
