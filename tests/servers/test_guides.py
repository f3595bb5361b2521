"""Runs each guide in a fresh folder, and checks the output that it shows.

| In a guide                             | Means                                                            |
|----------------------------------------|------------------------------------------------------------------|
| A block with `title=NAME`              | The reader saves it as that file                                 |
| A `console` block                      | Commands after `$ `, each with all that it prints. One shell     |
| A block marked `untested`              | It needs root, systemd or a cloud, and is left out               |
| `…` in output                          | Any text in a line; or, as a line of its own, any lines          |
| `# exits with N` after a command       | Its exit status, which is otherwise 0                            |
| `# repeat until …` after a command     | It is run again until its output is the one shown                |
| `&` after a `cdnilog` command          | The next command waits until this daemon is ready                |

Ids, and times outside the samples' spring of 2026, may differ. An id stands for the same one throughout its guide, in
commands too. With CDNILOG_REWRITE_GUIDES=1, output that differs is written into the guide, for review.
"""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import tempfile
import time

import pytest
from conftest import BINARY
from real import ROOT, free_port, sh

GUIDES = sorted((ROOT / "docs/guides").glob("*.md"))
IS_REWRITING = os.environ.get("CDNILOG_REWRITE_GUIDES") == "1"
# What a guide's reader has before its first step.
BEFORE = {"upgrade": f"tar xzf '{ROOT}/fixtures/state-v1.tar.gz'"}
SHOWN_FOLDER = "/home/ops/trial"

BLOCK = re.compile(r"^```(.*)\n((?:.*\n)*?)```$", re.MULTILINE)
STEP = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
PORT = re.compile(r"(?:(?<=127\.0\.0\.1:)|(?<=127\.0\.0\.1 )|(?<=localhost:))\d{4,5}\b")
ID = r"\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|(?<![0-9a-z])(?:[0-9a-f]{32,64}|(?<=\[)[0-9a-f]{10}(?=\]))\b"
TIME = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?|\d{4}-\d\d-\d\d/\d\d_\d\d_\d\d"
VARYING = re.compile(rf"({ID}|(?!2026-0[234])(?:{TIME})|…| +)")


def pattern_of(shown):
    """A regular expression for the output, with a group for each id."""

    def of_part(part):
        if part == "…":
            return ".*"
        if part.isspace():
            return " +"
        return f"(?:{TIME})" if re.fullmatch(TIME, part) else "([0-9a-f-]+)"

    def of_line(line):
        if line == "…":
            return r"(?:.*\n)*"
        parts = VARYING.split(line)
        return "".join(of_part(part) if n % 2 else re.escape(part) for n, part in enumerate(parts)) + r"\n"

    return "".join(map(of_line, shown.splitlines()))


class Terminal:
    """One shell. It takes a guide's words and gives back the guide's, whatever the real ports, paths and ids are."""

    def __init__(self, top):
        self.folder, self.ports, self.ids, self.output = top / "trial", {}, {}, top / "output"
        self.folder.mkdir()
        (top / "bin").mkdir()
        (top / "bin/cdnilog").symlink_to(BINARY)
        environment = {"PATH": f"{top}/bin:{os.environ['PATH']}:/usr/sbin", "USER": "ops", "TZ": "UTC"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.shell = subprocess.Popen(["bash"], cwd=self.folder, env=environment, start_new_session=True, **pipes)

    def made_real(self, text):
        text = PORT.sub(lambda port: self.ports.setdefault(port[0], str(free_port())), text)
        for shown, real in self.ids.items():
            text = text.replace(shown, real)
        return text.replace("/usr/share/doc/cdnilog", str(ROOT))

    def as_shown(self, text):
        shown_ports = {real: shown for shown, real in self.ports.items()}
        text = PORT.sub(lambda port: shown_ports.get(port[0], port[0]), text.replace(str(self.folder), SHOWN_FOLDER))
        return "".join(line.rstrip() + "\n" for line in text.rstrip().splitlines())

    def save(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(self.made_real(text))

    def run(self, command):
        self.output.unlink(missing_ok=True)
        script = f"{{ {self.made_real(command)}\n}} </dev/null >{self.output} 2>&1; echo $?"
        print(script, file=self.shell.stdin, flush=True)
        assert select.select([self.shell.stdout], [], [], 60)[0], f"`{command}` did not end"
        return int(self.shell.stdout.readline()), self.as_shown(self.output.read_text())

    def start(self, command):
        """Starts a daemon, and waits for the word that it would give systemd."""
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, tempfile.TemporaryDirectory() as folder:
            notices.bind(f"{folder}/notices")
            notices.settimeout(60)
            result = self.run(f"NOTIFY_SOCKET={folder}/notices {command}")
            while b"READY=1" not in notices.recv(4096):
                pass
        return result

    def follow(self, step):
        """Runs a command and checks it. Returns the step as the guide should have it."""
        command, shown = step.groups()
        expected = int(said[1]) if (said := re.search(r"# exits with (\d)", command)) else 0
        patience = 3 if IS_REWRITING else 20
        deadline = time.monotonic() + (patience if "repeat until" in command else 0)
        is_daemon = command.startswith("cdnilog ") and command.endswith("&")
        while True:
            status, printed = self.start(command) if is_daemon else self.run(command)
            match = re.fullmatch(pattern_of(shown), printed)
            if (match and status == expected) or time.monotonic() >= deadline:
                break
            time.sleep(0.1)
        for shown_id, real in zip(re.findall(ID, shown), match.groups(), strict=True) if match else []:
            assert self.ids.setdefault(shown_id, real) == real, f"$ {command}\n{shown_id} stood for another id before"
        if IS_REWRITING:
            for shown_id, real in self.ids.items():
                printed = printed.replace(real, shown_id)
            wrong = "" if status == expected else f"(it exited with {status})\n"
            return f"$ {command}\n{shown if match else printed}{wrong}"
        assert match, f"$ {command}\nThe guide shows:\n{shown}\nIt printed:\n{printed}"
        assert status == expected, f"$ {command}\n{printed}"
        return step[0]

    def close(self):
        os.killpg(self.shell.pid, signal.SIGKILL)
        self.shell.wait()


def follow_guide(guide, folder):
    def follow(block):
        info, body = block.groups()
        if "title=" in info:
            terminal.save(info.partition("title=")[2], body)
        elif info == "console":
            assert body.startswith("$ "), body
            body = STEP.sub(terminal.follow, body)
        else:
            assert info.endswith(" untested"), f"a block is a file, a console or marked untested:\n{block[0]}"
        return f"```{info}\n{body}```"

    with contextlib.closing(Terminal(folder)) as terminal:
        sh(BEFORE.get(guide.stem, ""), terminal.folder)
        followed = BLOCK.sub(follow, guide.read_text())
    assert "```console\n$ " in followed
    if IS_REWRITING:
        guide.write_text(followed)


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.stem)
def test_a_guides_commands_print_what_it_shows(guide, tmp_path_factory):
    interval = time.time() // 300
    try:
        follow_guide(guide, tmp_path_factory.mktemp("guide"))
    except AssertionError:
        # An edge closes a file at every fifth minute of the clock, and so has one more than the guide shows.
        if time.time() // 300 == interval:
            raise
        follow_guide(guide, tmp_path_factory.mktemp("again"))


def test_other_figures_and_other_sample_times_do_not_pass_for_those_shown():
    shown = "a  3 1500000000 2026-03-01T12:00:00Z 2026-12-25T16:00:00Z [0123456789]\n…\nend\n"
    printed = "a 3 1500000000 2026-03-01T12:00:00Z 2027-01-02T03:04:05.678Z [abcdef0123]\nmore\nend\n"
    assert re.fullmatch(pattern_of(shown), printed)
    for old, new in [(" 3 ", " 4 "), ("1500000000", "1500000001"), ("03-01", "03-02"), ("end\n", "end\nmore\n")]:
        assert not re.fullmatch(pattern_of(shown), printed.replace(old, new)), new


def test_the_readme_lists_each_guide_and_every_link_leads_somewhere():
    assert len(GUIDES) >= 9
    for guide in GUIDES:
        assert f"(docs/guides/{guide.name})" in (ROOT / "README.md").read_text()
    for page in [*(ROOT / "docs").rglob("*.md"), ROOT / "README.md", ROOT / "CONTRIBUTING.md"]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"
