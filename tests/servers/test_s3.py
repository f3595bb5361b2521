"""S3's credentials, policies and object settings. Every service that hands out credentials is a stand-in on loopback."""

import json
import os
import re

import boto3
import pytest
from real import ROOT
from stand_in import StandIn
from test_store import Fleet, push, source
from test_transports import Meddler, Way

NO_KEY = {"access-key-id": None, "access-key-secret": None}


@pytest.fixture
def way(request, site):
    return Way(request, site, "minio")


def temporary_key(way, **policy):
    """From MinIO's own token service."""
    keys = {"aws_access_key_id": way.server.key, "aws_secret_access_key": way.server.secret}
    sts = boto3.client("sts", endpoint_url=f"http://{way.server.address}", region_name=way.server.region, **keys)
    return sts.assume_role(RoleArn="arn:aws:iam::0:role/logs", RoleSessionName="test", **policy)["Credentials"]


def as_endpoint(key):
    names = {"access-key-id": "AccessKeyId", "access-key-secret": "SecretAccessKey", "session-token": "SessionToken"}
    return {ours: key[theirs] for ours, theirs in names.items()}


def test_the_manuals_policies_are_enough_for_temporary_keys_and_allow_no_more(site, way):
    texts = re.findall(r"```json\n(.*?)```", (ROOT / "docs/reference/buckets.md").read_text(), re.DOTALL)
    sender, reader = (as_endpoint(temporary_key(way, Policy=text.replace("BUCKET", way.name))) for text in texts)
    slow = {"interval": "9999d"}
    way.configure(slow, prefix="cdn", **sender)
    site.run("check", "-c", "edge", "--connect")
    site.log(1200, agent="x" * 8000)
    # The first try is cut off among its parts, which the second must find and clear away.
    with Meddler(way.server.port, lambda data: 403 if b"partNumber=2" in data[:500] else None) as meddler:
        way.configure(slow, prefix="cdn", host=f"http://{meddler.address}", **sender)
        site.once("edge", status=1)
    assert way.s3.list_multipart_uploads(Bucket=way.name)["Uploads"]
    way.configure(slow, prefix="cdn", **sender)
    site.once("edge")
    assert "Uploads" not in way.s3.list_multipart_uploads(Bucket=way.name)
    site.run("check", "-c", "collector", "--connect", status=1)

    way.configure(prefix="cdn", **reader)
    site.once("collector")
    assert site.ids() == list(range(1200))
    site.run("check", "-c", "edge", "--connect", status=1)
    for changed in [{"prefix": "other"}, {"prefix": "cdn", "session-token": None}]:
        way.configure(**{**sender, **changed})
        site.run("check", "-c", "edge", "--connect", status=1)


@pytest.fixture
def roles(way, monkeypatch):
    """Stands in for the token service, a container's agent and an instance's metadata, and gives each of their addresses."""
    key = temporary_key(way)
    fields = {name: key[name] for name in ("AccessKeyId", "SecretAccessKey")} | {"Expiration": "2099-01-01T00:00:00Z"}

    def answer(request):
        if request.path == "/latest/api/token":
            return 200, {"x-aws-ec2-metadata-token-ttl-seconds": 21600}, "session"
        if request.path.endswith("/security-credentials/"):
            return 200, {}, "edge-role"
        if request.command == "GET":
            return 200, {}, json.dumps({"Code": "Success", "Token": key["SessionToken"], **fields})
        assert b"WebIdentityToken=signed-by-the-cluster" in request.body
        xml = "".join(
            f"<{name}>{value}</{name}>" for name, value in {**fields, "SessionToken": key["SessionToken"]}.items()
        )
        call = "AssumeRoleWithWebIdentity"
        return (
            200,
            {},
            f"<{call}Response><{call}Result><Credentials>{xml}</Credentials></{call}Result></{call}Response>",
        )

    with StandIn(answer) as server:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name in ("AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"):
            monkeypatch.setenv(name, server.url)
        yield server


@pytest.mark.parametrize("role", ["web identity", "container", "instance"])
def test_ambient_credentials(site, way, roles, monkeypatch, role):
    (site / "token").write_text("signed-by-the-cluster")
    variables, first_path = {
        "web identity": (
            {"AWS_WEB_IDENTITY_TOKEN_FILE": site / "token", "AWS_ROLE_ARN": "arn:aws:iam::0:role/logs"},
            "/",
        ),
        "container": ({"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{roles.url}/task"}, "/task"),
        "instance": ({}, "/latest/api/token"),
    }[role]
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    way.configure(**NO_KEY, **{"ambient-credentials": True})
    site.log(3)
    site.once("edge")
    site.once("collector")
    assert site.ids() == [0, 1, 2] and roles.requests[0].path == first_path


def test_ambient_credentials_are_used_only_if_the_local_config_asks(site, way, roles):
    way.configure(**NO_KEY)
    site.run("check", "-c", "edge", "--connect", status=1)
    assert "no `access-key-id`" in site.said
    way.configure(**{"ambient-credentials": True})
    site.run("check", "-c", "edge", "--connect", status=2)
    assert "leave one out" in site.said

    endpoint = {**way.endpoint, **NO_KEY, "ambient-credentials": True}
    (site / "theirs.json").write_text(json.dumps({"transports": [{"transport-type": way.type, "endpoint": endpoint}]}))
    site.edge({"logging": "theirs.json", "connect": way.connect})
    site.run("check", "-c", "edge", "--connect", status=2)
    assert "a partner's document may not" in site.said and not roles.requests


def test_encryption_acl_and_storage_class_go_with_every_object(site, way):
    settings = {"server-side-encryption": "aws:kms", "kms-key-id": "logs", "acl": "bucket-owner-full-control"}
    way.connect["s3"] = {**settings, "storage-class": "REDUCED_REDUNDANCY"}
    starts = []
    with Meddler(way.server.port, lambda data: starts.append(data.partition(b"\r\n\r\n")[0][:5000])) as meddler:
        way.configure({"interval": "9999d"}, host=f"http://{meddler.address}")
        site.log(1200, agent="x" * 8000)
        site.once("edge")
    heads = [way.s3.head_object(Bucket=way.name, Key=key) for key in way.files()]
    found = [(head["ServerSideEncryption"], head["SSEKMSKeyId"][-4:], head["StorageClass"]) for head in heads]
    assert found == [("aws:kms", "logs", "REDUCED_REDUNDANCY")] * 2
    # MinIO keeps no ACLs. One request makes the sidecar, and one begins the file's parts.
    assert sum(b"x-amz-acl: bucket-owner-full-control" in start for start in starts) == 2
    site.run("check", "-c", "collector", status=2)
    assert "a source writes no object" in site.said
    for wrong in [{"acl": "bucket-owner-full"}, {"kms-key-id": "logs"}, {"storage-class": "standard ia"}]:
        way.connect["s3"] = wrong
        way.configure()
        site.run("check", "-c", "edge", status=2)


def test_a_machine_that_only_reads_a_store_fetches_each_manifest_once(site, minio):
    fleet = Fleet(site, minio)
    push(site)
    fleet.collector("collector", source("one"))
    requests = []
    with Meddler(minio.port, requests.append) as meddler:
        (site / "reader").write_text((site / "reader").read_text().replace(minio.address, meddler.address))
        for total in (1, 2, 3):
            site.log(1)
            site.once("edge")
            site.once("collector")
            assert site.total("reader")[0] == total
    fetched = re.findall(rb"GET \S*/(_manifests/\S*json)", b"".join(requests))
    assert sorted(name.decode() for name in fetched) == [key[len("logs/") :] for key in fleet.keys("logs/_manifests")]
