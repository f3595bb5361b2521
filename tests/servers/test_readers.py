"""Independent readers agree with what cdnilog writes, and independent tools make its secrets."""

import base64
import csv
import hashlib
import hmac
import io
import json
import subprocess
import tarfile

import pytest
from conftest import BINARY
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl.bindings import crypto_aead_xchacha20poly1305_ietf_decrypt
from real import PASSWORD, ROOT, sh

AGENT = 'a "b",\tc\n$NULL$ é'
LINE = (
    rb'192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "a \x22b\x22,\x09c\x0A$NULL$ \xC3\xA9"'
    + b"\n"
)
KEY = bytes(range(32))


def test_csv_json_tarfile_and_protoc_read_our_files(site):
    def convert(*options):
        return site.run("convert", *options, data=LINE * 2)

    text = convert("--record-type", "opencaching_standard_csv_v1", "--to", "carriage_return_v1").decode()
    row = ["1772366400000000000", "$NULL$", "192.0.2.0/24", "/a", "200", "5", *["$NULL$"] * 6, AGENT]
    assert list(csv.reader(io.StringIO(text, newline=""), strict=True)) == [row, row]
    with tarfile.open(
        fileobj=io.BytesIO(convert("--to", "tar_v1", "--record-type", "opencaching_standard_json_v1"))
    ) as archive:
        (member,) = archive.getmembers()
        container = json.load(archive.extractfile(member))
    assert container["metadata"]["record-type"] == "opencaching_standard_json_v1"
    assert [(record["cs-hdr-User-Agent"], record["sc-status"]) for record in container["records"]] == [
        (AGENT, "200")
    ] * 2
    messages = convert("--to", "protobuf_v1")
    decode = f"protoc -I {ROOT}/proto --decode opencaching.OCLogRequestV1 opencaching.proto"
    decoded = sh(decode, data=messages[1 : 1 + messages[0]]).decode()
    for part in ["seconds: 1772366400", "cs_method: GET", "cs_version: 1.1", "sc_total_bytes: 5", 'name: "User-Agent"']:
        assert part in decoded


def rule(kind, **value):
    return [{"record-fields": ["c-ip"], "transforms": [{"type": f"MI.LoggingTransform{kind}", "value": value}]}]


@pytest.mark.parametrize(
    ("algorithm", "nonce", "decrypt"),
    [
        ("AEAD-AES256-GCM", 12, lambda nonce, text: AESGCM(KEY).decrypt(nonce, text, None)),
        ("AEAD-CHACHA20-POLY1305-IETF", 12, lambda nonce, text: ChaCha20Poly1305(KEY).decrypt(nonce, text, None)),
        (
            "AEAD-XCHACHA20-POLY1305-IETF",
            24,
            lambda n, text: crypto_aead_xchacha20poly1305_ietf_decrypt(text, None, n, KEY),
        ),
    ],
)
def test_other_libraries_and_decrypt_reverse_each_cipher(site, algorithm, nonce, decrypt):
    (site / "key").write_text(KEY.hex() + "\n")
    (site / "rules").write_text(json.dumps(rule("Encrypt", algorithm=algorithm, key={"file": "key"})))
    file = site.run("convert", "--to", "json_v1", "--transforms", "rules", data=LINE * 2)
    first, second = (base64.b64decode(record["c-ip"]) for record in json.loads(file)["records"])
    assert first != second and decrypt(first[:nonce], first[nonce:]) == b"192.0.2.1"
    assert json.loads(site.run("decrypt", "--key-file", "key", data=file).splitlines()[0])["c-ip"] == "192.0.2.1"
    (site / "key").write_text("0" * 64)
    site.run("decrypt", "--key-file", "key", data=file, status=1)


def hashed_with(site, function, store, settings, value, connect):
    """The hash of the client's address, under a key from a secret store."""
    stores = [{"secret-store-id": "s", "secret-store-type": store, "secret-store-config": settings}]
    transforms = rule("Hash", function=function, key={"secret-store-id": "s", **value})
    feed = {"record-type": "opencaching_standard_json_v1", "compression": "none", "transforms": transforms}
    site.edge({"feed": feed, "secret-stores": stores, "connect": connect})
    site.log(1)
    site.once("edge")
    text = (site / "edge-state/spool/1/1.file").read_text()
    assert "secret-value" not in text
    return json.loads(text)["records"][0]["c-ip"]


@pytest.mark.parametrize("form", ["-outform PEM", "-outform DER | base64 -w0"])
def test_openssl_cms_secrets_open(site, form):
    sh("openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=me -keyout me.key -out me.pem", site.folder)
    value = {"secret-value": sh(f"openssl cms -encrypt -aes256 -recip me.pem {form}", site.folder, b"the key").decode()}
    found = hashed_with(site, "MD5", "MI.SecretStoreTypeEmbedded", {"format": "cms"}, value, {"cms": {"key": "me.key"}})
    assert found == hmac.new(b"the key", b"192.0.2.1", hashlib.md5).hexdigest()
    sh("openssl genrsa -out me.key 2048", site.folder)
    site.run("check", "-c", "edge", status=2)


@pytest.mark.parametrize("version", [1, 2])
def test_vault_secrets_are_fetched(site, vault, version):
    vault.run(f"secrets enable -path kv{version} -version {version} kv")
    sh("sleep 1")
    vault.run(f"kv put kv{version}/logs/one hmac=from-vault")
    settings = {"endpoint": f"http://{vault.address}/v1/kv{version}", "namespace": "", "version": version}
    connect = {"allow-plaintext": True, "vault": {"token": PASSWORD}}
    found = hashed_with(
        site, "SHA256", "MI.SecretStoreTypeHashiCorpVault", settings, {"secret-path": "logs/one/hmac"}, connect
    )
    assert found == hmac.new(b"from-vault", b"192.0.2.1", hashlib.sha256).hexdigest()


def test_the_client_element_opens_with_the_days_key(site):
    site.edge({"feed": {}, "c-groupid": {"client": {"key": "agreed", "salt": "salt", "info": "a-b"}}})
    site.log(2)
    site.once("edge")
    first, second = (
        json.loads(line)["c-groupid"] for line in site.run("cat", "edge-state/spool/1/1.file").splitlines()
    )
    assert first == second.replace("/24/", "/24/!")
    sealed, key = bytes.fromhex(second.split("/")[2]), HKDF(SHA256(), 16, b"salt", b"a-b2026-03-01").derive(b"agreed")
    assert AESGCM(key).decrypt(sealed[:12], sealed[12:], None) == b"192.0.2.1"


def test_a_json_container_streams_in_flat_memory():
    """The benchmark does the same with over 5 GB."""
    limit, line = "ulimit -d 102400", LINE.decode().strip().replace("/a", "/" + "a" * 4000)
    script = (
        f"yes '{line}' | head -n 50000 | ({limit}; {BINARY} convert --to json_v1) | ({limit}; {BINARY} verify --json -)"
    )
    assert json.loads(subprocess.check_output(["bash", "-c", script]))["records"] == 50_000
