"""What real clouds do and MinIO does not, against a mock on loopback.

The mock is every client's proxy too, so a request for any other address ends there.
"""

import json
import os
import threading
import urllib.request
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from socpipe.errors import SocpipeError, UsageError
from socpipe.storage import Store, Url
from socpipe.storage.location import keep_loopback_off_the_proxy
from socpipe.storage.sources import find_files

pytest.importorskip("obstore", reason="needs: pip install obstore")

AWS = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret", "AWS_ENDPOINT_URL": "MOCK"}
ACCOUNT = {"AZURE_STORAGE_ACCOUNT": "lab", "AZURE_STORAGE_ENDPOINT": "MOCK"}
CONNECTION = "AZURE_STORAGE_CONNECTION_STRING"
GOOGLE = {"GOOGLE_BASE_URL": "MOCK"}


class Cloud(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.asked.append(f"{self.command} {self.path} {self.headers['Authorization']}")
        status, body = self.server.answers.pop(0) if self.server.answers else (200, "rows")
        if self.command == "POST":
            body = '{"access_token": "granted", "expires_in": 3600, "token_type": "Bearer"}'
        self.send_response(403 if self.command == "CONNECT" else status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
        self.send_header("ETag", '"tag"')
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body.encode())

    do_GET = do_HEAD = do_PUT = do_POST = do_CONNECT = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def cloud(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Cloud)
    server.asked, server.answers, url = [], [], f"http://127.0.0.1:{server.server_port}"

    def store(scheme, variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value.replace("MOCK", url))
        return Store.at(Url(f"{scheme}://b{uuid.uuid4().hex}"))

    for name in list(os.environ):
        if name.startswith(
            ("AWS_", "AZURE_", "GOOGLE_", "GCE_", "CLOUDSDK_", "IDENTITY_")
        ) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    for prefix in ("AWS", "AZURE", "GOOGLE"):
        monkeypatch.setenv(f"{prefix}_PROXY_URL", url)
        monkeypatch.setenv(f"{prefix}_ALLOW_HTTP", "true")
    server.store, server.url = store, url
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield server
    server.shutdown()
    server.server_close()


def error(code):
    return f"<Error><Code>{code}</Code></Error>"


def listing(sizes):
    entry = (
        "<Contents><Key>{}</Key><Size>{}</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
    )
    entries = "".join(entry.format(*each) + "</Contents>" for each in sizes.items())
    return 200, f"<ListBucketResult>{entries}</ListBucketResult>"


def test_folder_markers_are_no_logs(cloud):
    inbox = cloud.store("s3", AWS).root / "inbox"
    markers = dict.fromkeys(["inbox/", "inbox/25C/", "inbox/new/", "inbox/old_$folder$"], 0)
    cloud.answers.append(listing(markers | {"inbox/25C/us06.csv": 9}))
    assert list(find_files([inbox])) == [inbox / "25C/us06.csv"]


@pytest.mark.parametrize("key", ["inbox//us06.csv", "inbox/./us06.csv"])
def test_a_key_that_the_library_cannot_list_is_named_at_once(cloud, key):
    cloud.answers.append(listing({key: 9, "inbox/udds.csv": 9}))
    with pytest.raises(SocpipeError, match=f'"{key}".*Rename') as caught:
        cloud.store("s3", AWS).listing("inbox")
    assert len(cloud.asked) == 1 and not isinstance(caught.value, OSError)


@pytest.mark.parametrize(("status", "code"), [(400, "RequestTimeout"), (503, "SlowDown")])
def test_an_error_that_passes_is_waited_out(cloud, tmp_path, status, code):
    (tmp_path / "log").write_text("rows")
    cloud.answers += [(status, error(code))] * 5
    cloud.store("s3", AWS).write("log", tmp_path / "log")
    assert (cloud.answers, cloud.asked[-1].split()[0]) == ([], "PUT")


def test_a_listing_that_fails_in_a_bucket_that_is_there_is_no_wrong_call(cloud):
    store = cloud.store("s3", AWS)
    cloud.answers += [listing({}), *[(status, "") for status in (400, 404)] * 4]
    assert store.listing("lake") == {}
    with pytest.raises(OSError, match="fails this request"):
        store.listing("lake")


@pytest.mark.parametrize(
    ("answers", "kind", "words"),
    [
        ([400] * 99, OSError, "does not answer"),
        ([403], OSError, "may list the bucket"),
        ([404], UsageError, "There is no bucket"),
        (([507] * 4 + [404]) * 4, OSError, "^s3://.*the disk is full"),
    ],
)
def test_an_error_that_stays_is_named_by_its_status_alone(cloud, monkeypatch, answers, kind, words):
    monkeypatch.setattr("socpipe.storage.bucket.FIRST_CONTACT_S", 0.2)
    cloud.answers += [(status, "") for status in answers]
    with pytest.raises(kind, match=words):
        cloud.store("s3", AWS).replace("log", b"", None)


@pytest.mark.parametrize(
    ("scheme", "variables", "proof"),
    [
        ("az", ACCOUNT | {"AZURE_STORAGE_KEY": "aHVzaA=="}, "SharedKey lab:"),
        ("az", ACCOUNT | {"AZURE_STORAGE_ACCESS_KEY": "aHVzaA=="}, "SharedKey lab:"),
        ("az", ACCOUNT | {"AZURE_STORAGE_SAS_TOKEN": "?sv=1&sig=hush"}, "sig=hush"),
        (
            "abfs",
            {CONNECTION: "AccountName=lab;AccountKey=aGk=;BlobEndpoint=MOCK"},
            "SharedKey lab:",
        ),
        ("az", {CONNECTION: "BlobEndpoint=MOCK;SharedAccessSignature=sig=hush"}, "sig=hush"),
        (
            "az",
            ACCOUNT
            | dict.fromkeys(["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"], "x")
            | {"AZURE_AUTHORITY_HOST": "MOCK"},
            "Bearer granted",
        ),
        ("gs", GOOGLE | {"GOOGLE_BEARER_TOKEN": "hush"}, "Bearer hush"),
    ],
)
def test_each_documented_credential_signs_the_request(cloud, scheme, variables, proof):
    assert cloud.store(scheme, variables).get("log").content == b"rows"
    assert proof in cloud.asked[-1]
    assert all(each.split()[1].startswith(cloud.url) for each in cloud.asked)


@pytest.mark.parametrize(
    "name", ["GOOGLE_SERVICE_ACCOUNT_KEY", "GOOGLE_SERVICE_ACCOUNT_PATH", None]
)
def test_a_google_key_is_taken_from_a_variable_a_file_or_gclouds_folder(cloud, tmp_path, name):
    from cryptography.hazmat.primitives import serialization as forms
    from cryptography.hazmat.primitives.asymmetric import rsa

    pem = rsa.generate_private_key(65537, 2048).private_bytes(
        forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption()
    )
    key = {"type": "service_account", "private_key": pem.decode()}
    key = json.dumps(key | {"private_key_id": "1", "client_email": "lab"})
    file = tmp_path / ("key" if name else ".config/gcloud/application_default_credentials.json")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(key)
    named = {name: key if name.endswith("KEY") else str(file)} if name else {}
    assert cloud.store("gs", GOOGLE | named).get("log").content == b"rows"
    assert " Bearer ey" in cloud.asked[-1]


@pytest.mark.parametrize(
    ("scheme", "variables"),
    [
        ("gs", GOOGLE),
        ("az", ACCOUNT | {"AZURE_USE_AZURE_CLI": "false", "AZURE_CLIENT_ID": "x"}),
        ("az", {CONNECTION: "AccountName=lab;BlobEndpoint=MOCK"}),
        ("gs", GOOGLE | {"GOOGLE_APPLICATION_CREDENTIALS": "absent.json"}),
    ],
)
def test_without_whole_credentials_nothing_is_asked(cloud, scheme, variables):
    with pytest.raises(UsageError, match="credential"):
        cloud.store(scheme, variables).get("log")
    assert cloud.asked == []


@pytest.mark.parametrize(
    ("before", "after"), [("lab.example", "lab.example,127.0.0.1,localhost"), ("*", "*")]
)
def test_loopback_joins_the_users_own_exceptions_to_the_proxy(monkeypatch, before, after):
    monkeypatch.setattr(os, "environ", {"HTTP_PROXY": "http://127.0.0.1:1", "NO_PROXY": before})
    for _ in range(2):
        keep_loopback_off_the_proxy()
    assert urllib.request.getproxies() == {"http": "http://127.0.0.1:1", "no": after}
