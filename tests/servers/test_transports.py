"""One contract for every transport, and then what is each one's own."""

import json
import random
import select
import socket
import socketserver
import threading
import time
import uuid

import confluent_kafka
import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource
from real import PASSWORD, Sshd, sh, wait_until

RECORDS = "opencaching_standard_json_v1"
CLOUDS = ("azurite", "gcs")


class Way:
    """A fresh place on a server, an edge that pushes to it, and a collector that reads it."""

    def __init__(self, request, site, kind):
        self.site, self.kind, self.name = site, kind, "t" + uuid.uuid4().hex[:12]
        self.server = request.getfixturevalue({"exactly-once": "kafka", "sftp": "sshd"}.get(kind, kind))
        self.connect, self.type = {"allow-plaintext": True}, "MI.LoggingTransport"
        if kind in ("minio", "garage"):
            self.s3, self.type = self.server.client(), self.type + "S3"
            self.s3.create_bucket(Bucket=self.name)
            keys = {"access-key-id": self.server.key, "access-key-secret": self.server.secret}
            self.endpoint = {"host": f"http://{self.server.address}", "bucket-name": self.name, **keys}
        elif kind in CLOUDS:
            self.type, self.endpoint = self.server.type, self.server.make_bucket(self.name)
        elif kind == "sftp":
            self.type += "SFTP"
            self.endpoint = {"host": self.server.address, "username": "one", "path": self.name}
            self.connect["sftp"] = {
                "known-hosts": self.server.folder / "known_hosts",
                "identity": self.server.folder / "id",
            }
            self.server.sftp("one", f"mkdir {self.name}")
        else:
            limit = {"max.message.bytes": "20000"} if "brokers_limit" in request.node.name else {}
            self.server.make_topic(self.name, **limit)
            self.type += "Kafka"
            self.endpoint = {"bootstrap-servers": [self.server.address], "topic": self.name}
            self.connect["kafka"] = {"exactly-once": kind == "exactly-once"}
        self.configure()

    def configure(self, container=None, record_type=RECORDS, **endpoint):
        place = {"transport-type": self.type, "endpoint": {**self.endpoint, **endpoint}, "record-type": record_type}
        files = {"interval": 1, "container-type": "linefeed_v1", "include-metadata-sidecar": True, **(container or {})}
        transport = {**place, "container-metadata": files}
        # An account would turn sidecars on.
        if files["include-metadata-sidecar"]:
            transport["account-id"] = "acme"
        self.site.edge({"logging": {"transports": [transport]}, "connect": self.connect})
        source = {"name": "dcdn", **place, "connect": self.connect, "poll-interval": "300ms"}
        self.site.configure("collector", sources=[source], store={"flush-interval": 0})

    def files(self):
        """What was pushed, as the server's own client reads it."""
        if self.kind in CLOUDS:
            return self.server.objects(self.name)
        if self.kind == "sftp":
            sh(f"rm -rf {self.site.folder}/got")
            self.server.sftp("one", f"get -r {self.name} {self.site.folder}/got")
            return {
                str(f.relative_to(self.site / "got")): f.read_bytes()
                for f in (self.site / "got").rglob("*")
                if f.is_file()
            }
        keys = [found["Key"] for found in self.s3.list_objects_v2(Bucket=self.name).get("Contents", [])]
        return {key: self.s3.get_object(Bucket=self.name, Key=key)["Body"].read() for key in keys}

    def messages(self):
        settings = {"group.id": uuid.uuid4().hex, "enable.partition.eof": True, "isolation.level": "read_committed"}
        consumer = confluent_kafka.Consumer({"bootstrap.servers": self.server.address, **settings})
        consumer.assign(
            [confluent_kafka.TopicPartition(self.name, n, confluent_kafka.OFFSET_BEGINNING) for n in range(3)]
        )
        messages, ended = [], 0
        while ended < 3:
            message = consumer.poll(60)
            ended += bool(message.error())
            messages += [] if message.error() else [message]
        consumer.close()
        return messages

    def ids(self):
        """The ids that a reader which is not ours finds."""
        if "Kafka" in self.type:
            lines = [message.value() for message in self.messages()]
        else:
            lines = [
                line for name, text in self.files().items() if name.endswith(".jsonl") for line in text.splitlines()
            ]
        return sorted(json.loads(line)["sc-total-bytes"] for line in lines)

    def write(self, name, ids):
        """Add records, as another CDN's software would."""
        lines = [
            json.dumps({"timestamp-ns": 1772366400 * 10**9, "cs-uri": f"/?n={n}", "sc-total-bytes": n}) for n in ids
        ]
        if "Kafka" in self.type:
            producer = confluent_kafka.Producer({"bootstrap.servers": self.server.address})
            for line in lines:
                producer.produce(self.name, line)
            assert producer.flush(60) == 0
        elif self.kind in CLOUDS:
            self.server.put(self.name, name, "\n".join(lines).encode())
        elif self.kind == "sftp":
            (self.site / "theirs").write_text("\n".join(lines))
            self.server.sftp("one", f"put {self.site.folder}/theirs {self.name}/{name}")
        else:
            self.s3.put_object(Bucket=self.name, Key=name, Body="\n".join(lines))


@pytest.fixture
def way(request, site):
    return Way(request, site, request.param)


def on(*kinds):
    return pytest.mark.parametrize("way", kinds, indirect=True)


EVERY = ("minio", "sftp", "kafka", "exactly-once", *CLOUDS)


@on(*EVERY, "garage")
def test_others_read_what_we_push_and_we_ingest_what_they_wrote(site, way):
    site.run("check", "-c", "edge", "--connect")
    for _ in range(2):
        site.log(50)
        site.once("edge")
    assert way.ids() == list(range(100))
    site.run("check", "-c", "collector", "--connect")
    site.once("collector")
    site.run("audit", "-c", "collector")
    # The second name sorts before everything that has been collected.
    for name, ids in [("z.log", range(100, 110)), ("0.log", range(110, 120))]:
        way.write(name, ids)
        site.once("collector")
    site.once("collector")
    assert site.ids() == list(range(120))


@on(*EVERY, "garage")
def test_a_crash_after_delivery_bills_once(site, way):
    site.log(30)
    assert site.start("edge", "delivery-committed:1").wait(90) == -9
    site.once("edge")
    assert site.start("collector", "inbox-recorded:1").wait(90) == -9
    site.once("collector")
    assert site.ids() == list(range(30))
    assert way.ids() == sorted(list(range(30)) * (2 if way.kind == "kafka" else 1))


@on(*EVERY)
def test_with_edge_collector_and_server_killed_at_random_every_line_is_billed_once(site, way):
    chance = random.Random(5)
    daemons = {role: site.start(role) for role in ("edge", "collector")}
    victims = ["edge", "collector"] * 6 + ["server"] * 2
    chance.shuffle(victims)
    for victim in victims:
        for _ in range(chance.randrange(5, 25)):
            site.log(chance.randrange(1, 100))
            time.sleep(0.1)
        if victim == "server":
            way.server.kill()
            site.log(100)
            way.server.start()
        else:
            daemons[victim].kill()
            daemons[victim].wait()
            daemons[victim] = site.start(victim)
    wait_until(lambda: site.total()[0] >= site.written, 240)
    site.stop()
    site.once("edge")
    site.once("collector")
    assert site.ids() == list(range(site.written))
    assert way.kind == "kafka" or way.ids() == list(range(site.written))
    site.run("audit", "-c", "collector")


@on("minio", "sftp", "kafka", "gcs")
def test_a_server_that_hangs_is_given_up_and_gets_its_backlog_once_corrected(site, way):
    way.connect["timeout"] = 2
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        way.configure(
            **{"kafka": {"bootstrap-servers": [address]}, "sftp": {"host": address}}.get(
                way.kind, {"host": f"http://{address}"}
            )
        )
        site.log(10)
        site.run("check", "-c", "edge", "--connect", status=1)
        site.once("edge", status=1)
    (destination,) = site.status("edge")["destinations"]
    assert destination["backlog-records"] == 10 and destination["last-error"]
    way.configure()
    site.once("edge")
    assert way.ids() == list(range(10))


@on("minio", "sftp")
def test_two_nodes_that_close_a_file_in_one_second_under_one_template_both_survive(site, way):
    way.configure({"filename-template": "/%cY/log.jsonl"})
    site.log(5)
    for _ in range(2):
        site.once("edge")
        sh("rm -r edge-state", site.folder)
    assert way.ids() == sorted(list(range(5)) * 2)


@on("minio", "garage")
def test_a_large_file_goes_in_parts_and_leaves_none_behind(site, way):
    way.configure({"interval": "9999d"})
    site.log(2500, agent="x" * 8000)
    site.once("edge")
    assert way.ids() == list(range(2500)) and "Uploads" not in way.s3.list_multipart_uploads(Bucket=way.name)
    assert any("-" in found["ETag"] for found in way.s3.list_objects_v2(Bucket=way.name)["Contents"])


@on("minio")
def test_the_collector_pages_through_a_bucket(site, way):
    for number in range(1005):
        way.write(f"{number}.log", [number])
    site.once("collector")
    assert site.ids() == list(range(1005))


class Meddler(socketserver.ThreadingTCPServer):
    """Passes connections on to a server. `meddle` sees what the client sends, and may change it, answer or cut."""

    daemon_threads = True

    def __init__(self, port, meddle):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.meddle, self.address = port, meddle, f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        # A thread that went on serving a closed socket would spin.
        self.shutdown()
        self.server_close()

    def finish_request(self, client, _):
        with socket.create_connection(("127.0.0.1", self.port)) as server:
            loses_reply = False
            while data := (ready := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                action = self.meddle(data) if ready is client else None
                loses_reply |= action == "lose the reply"
                if isinstance(action, int):
                    client.sendall(b"HTTP/1.1 %d No\r\ncontent-length: 0\r\nconnection: close\r\n\r\n" % action)
                    time.sleep(0.2)
                if isinstance(action, int) or action == "cut" or (loses_reply and ready is server):
                    return
                (server if ready is client else client).sendall(action if isinstance(action, bytes) else data)


@on("minio")
def test_resets_refusals_and_a_lost_reply_leave_one_object(site, way):
    faults, requests = ["cut", 503, 403, "lose the reply"], []

    def meddle(data):
        requests.append(data.lower())
        return faults.pop(0) if data.startswith(b"PUT") and faults else None

    with Meddler(way.server.port, meddle) as meddler:
        way.configure({"include-metadata-sidecar": False, "interval": "9999d"}, host=f"http://{meddler.address}")
        site.log(10)
        site.once("edge", status=1)
        assert "403" in site.said and site.status("edge")["destinations"][0]["backlog-files"] == 1 and not way.files()
        site.once("edge")
    assert not faults and len(way.files()) == 1 and way.ids() == list(range(10))
    assert all(b"content-md5" in sent and b"crc32" not in sent for sent in requests if sent.startswith(b"put"))


@on("sftp")
def test_an_sftp_upload_that_is_cut_or_picked_up_is_neither_half_there_nor_repeated(site, way):
    way.configure({"interval": "9999d", "include-metadata-sidecar": False})
    sent = [0]

    def meddle(data):
        sent[0] += len(data)
        return "cut" if sent[0] > 300_000 else None

    with Meddler(way.server.port, meddle) as meddler:
        pinned = (way.server.folder / "known_hosts").read_text()
        (site / "pinned").write_text(pinned + pinned.replace(str(way.server.port), meddler.address.split(":")[1]))
        way.connect["sftp"]["known-hosts"] = "pinned"
        way.configure({"include-metadata-sidecar": False}, host=meddler.address)
        site.log(100, agent="x" * 8000)
        site.once("edge", status=1)
    assert way.files() and way.ids() == []
    way.configure({"include-metadata-sidecar": False})
    assert site.start("edge", "delivery-committed:1").wait(90) == -9
    assert way.ids() == list(range(100))
    way.server.sftp("one", f"rm {way.name}/*/*.jsonl")
    site.once("edge")
    assert way.ids() == []


@on("sftp")
def test_sftp_pins_the_host_key_and_takes_a_password(site, way):
    way.connect["sftp"] = {"known-hosts": "pinned"}
    way.configure(password=PASSWORD)
    site.run("check", "-c", "edge", "--connect", status=1)
    assert sh("ssh-keygen -lf host.pub", way.server.folder).split()[1].decode() in site.said
    (site / "pinned").write_text(site.said.rpartition("pinned: ")[2])
    site.run("check", "-c", "edge", "--connect")
    # The server's other key, which it would not have shown by itself.
    (site / "pinned").write_text(f"[127.0.0.1]:{way.server.port} {(way.server.folder / 'other.pub').read_text()}")
    site.run("check", "-c", "edge", "--connect")
    (site / "pinned").write_text(f"[127.0.0.1]:{way.server.port} {(way.server.folder / 'id.pub').read_text()}")
    site.run("check", "-c", "edge", "--connect", status=1)
    assert "has changed" in site.said


def test_offered_folders_are_each_partners_alone_and_expire(site):
    server = Sshd()
    # sshd wants every folder above a chroot to be root's alone, which rules out /tmp.
    root = sh("mktemp -d -p /run").decode().strip()
    partners = []
    for name, key in [("one", "id"), ("two", "other")]:
        endpoint = {"host": server.address, "username": name}
        offer = {"transport-type": "FCI.LoggingPullTransportSFTP", "endpoint": endpoint, "folder": f"{root}/{name}"}
        keys = ['command="touch /tmp/no" ' + (server.folder / f"{key}.pub").read_text()]
        logging = {"pull-transport-metadata": {"sftp-public-keys": keys}}
        partners.append({"name": name, "hosts": "*", "offer": [{**offer, "retention": 5}], "logging": logging})
    site.configure("edge", inputs=[{"name": "edge", "paths": "logs/*"}], partners=partners)
    (server.folder / "extra").write_bytes(site.run("sshd-config", "-c", "edge", "--owner", "root"))
    sh(f"chmod 755 {root}; install -d {root}/one/logs {root}/two/logs")
    with server:
        site.log(5)
        site.once("edge")
        assert (site / "edge-state/sftp/one/authorized_keys").read_text().startswith("restrict ssh-ed25519 ")
        server.sftp("one", f"get */*.cdni {site.folder}/got")
        for user, key, commands in [("two", "id", "ls"), ("two", "other", f"ls {root}/one"), ("one", "id", "rm */*")]:
            with pytest.raises(AssertionError):
                server.sftp(user, commands, key)
        assert len(site.run("cat", "got").splitlines()) == 5
    site.start("edge")
    wait_until(lambda: not sh(f"find {root} -type f"))
    site.stop()
    sh(f"rm -r {root}")


@on("minio")
def test_an_offered_bucket_expires_only_our_files(site, way):
    site.edge(
        {
            "offer": [{"transport-type": "FCI.LoggingPullTransportS3", "endpoint": way.endpoint, "retention": 4}],
            "connect": way.connect,
        }
    )
    way.write("theirs", [1])
    site.log(5)
    site.once("edge")
    assert len(way.files()) == 2 and way.server.secret.encode() not in site.run(
        "capabilities", "-c", "edge", "--partner", "one"
    )
    site.start("edge")
    wait_until(lambda: way.s3.list_objects_v2(Bucket=way.name)["KeyCount"] == 1)
    assert list(way.files()) == ["theirs"]


@on("kafka")
@pytest.mark.parametrize("mechanism", [None, "PLAIN", "SCRAM-SHA-256"])
def test_kafka_with_mutual_tls_or_sasl(site, way, mechanism):
    folder = way.server.folder
    identity = {} if mechanism else {"cert": folder / "client.pem", "key": folder / "client.key"}
    sasl = {"sasl.mechanism": mechanism, "sasl.username": "me", "sasl.password": PASSWORD} if mechanism else {}
    way.connect = {
        "tls": {"ca": folder / "ca.pem", **identity},
        "kafka": {"properties": {**sasl, "compression.type": "zstd"}},
    }
    way.configure(
        record_type="cdni_http_request_v1", **{"bootstrap-servers": [way.server.sasl if mechanism else way.server.tls]}
    )
    site.log(3)
    site.once("edge")
    site.once("collector")
    headers = [dict(message.headers()) for message in way.messages()]
    assert [(one["cdnilog-sequence"], one["account-id"]) for one in headers] == [
        (b"%d" % n, b"acme") for n in (1, 2, 3)
    ]
    assert site.ids() == [0, 1, 2]


@on("kafka", "exactly-once")
def test_a_record_over_the_brokers_limit_is_quarantined_and_the_rest_flow(site, way):
    site.log(5)
    site.log(1, agent=random.Random(1).randbytes(30_000).hex())
    site.log(5)
    assert site.start("edge", "delivery-committed:1").wait(90) == -9
    site.once("edge")
    assert set(way.ids()) == set(range(11)) - {5}
    assert site.status("edge")["destinations"][0]["oversized-records"] == 1
    site.log(1)
    site.once("edge")
    site.once("collector")
    assert b"too large" in site.run("audit", "-c", "collector", status=1)

    assert b"1 record was too large" in site.run("quarantine", "list", "-c", "edge")
    entry = ConfigEntry("max.message.bytes", "1000000", incremental_operation=AlterConfigOpType.SET)
    limit = ConfigResource("topic", way.name, incremental_configs=[entry])
    admin = way.server.admin()
    admin.incremental_alter_configs([limit])[limit].result()
    wait_until(
        lambda: site.run("quarantine", "retry", "-c", "edge") or not site.run("quarantine", "list", "-c", "edge")
    )
    site.once("collector")
    assert site.ids() == list(range(12)) and way.ids().count(5) == 1


@on("kafka")
def test_a_collector_that_takes_over_a_partition_removes_the_repeats_too(site, way):
    way.connect["kafka"]["properties"] = {"group.id": way.name, "session.timeout.ms": 6000}
    way.configure()
    site.log(20)
    assert site.start("edge", "delivery-committed:1").wait(90) == -9
    site.once("collector")
    site.log(20)
    site.once("edge")
    (site / "second").write_text((site / "collector").read_text().replace("collector", "second"))
    site.once("second")
    assert (site.ids(), site.ids("second")) == (list(range(20)), list(range(20, 40)))


@on("kafka")
def test_a_gap_with_no_record_to_ride_on_goes_to_the_control_topic(site, way):
    way.server.make_topic(control := way.name + "-control")
    way.connect["kafka"]["control-topic"] = control
    way.configure()
    site.log(3)
    site.once("edge")
    (site / "logs/access.log").write_text("")
    site.once("edge")
    site.once("collector")
    assert len(way.messages()) == 3 and b"went away" in site.run("audit", "-c", "collector", status=1)


@on("minio", "kafka")
def test_whitespace_records_keep_their_percent_signs_with_no_sidecar(site, way):
    way.configure({"include-metadata-sidecar": False}, "opencaching_minimal_whitespace_v1")
    config = json.loads((site / "edge").read_text())
    (transport,) = config["partners"][0]["logging"]["transports"]
    for escapes in [True, False]:
        transport["percent-escapes"] = escapes
        (site / "edge").write_text(json.dumps(config))
        with (site / "logs/access.log").open("a") as log:
            log.write(f'192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /a%2Fb?{escapes} HTTP/1.1" 200 5 "-" "tv"\n')
        site.once("edge")
    sent = [message.value() for message in way.messages()] if way.kind == "kafka" else way.files().values()
    assert b"/a%252Fb?True" in b"".join(sent) and b"/a%2Fb?False" in b"".join(sent)
    site.once("collector")
    assert sorted(site.query("u_uri")) == [(f"http://cdn.example/a%2Fb?{escapes}",) for escapes in [False, True]]
