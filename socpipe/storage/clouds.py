"""Each cloud's credentials and options, from the environment, as obstore takes them."""

import os
import re
import sys
from pathlib import Path

from socpipe.errors import UsageError
from socpipe.storage.location import Url

# Each way needs a variable for every pattern in it. Given none of the ways, the library would look
# for a cloud's metadata service, slowly and unasked. The last way asks for that.
_WAYS = {
    "AWS": (
        "AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY",
        "AWS_WEB_IDENTITY_TOKEN_FILE AWS_ROLE_ARN",
        "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
        "AWS_CONTAINER_CREDENTIALS_FULL_URI AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
        "AWS_METADATA_ENDPOINT",
    ),
    "GOOGLE": (
        "GOOGLE_APPLICATION_CREDENTIALS",
        "GOOGLE_SERVICE_ACCOUNT(_PATH|_KEY)?|GOOGLE_BEARER_TOKEN",
        "GCE_METADATA_HOST",
    ),
    "AZURE": (
        "AZURE_STORAGE_ACCOUNT_KEY",
        "AZURE_STORAGE_((ACCESS|MASTER|SAS)_KEY|(SAS_)?TOKEN)",
        "AZURE_(STORAGE_)?CLIENT_ID AZURE_(STORAGE_)?(TENANT|AUTHORITY)_ID "
        "AZURE_(STORAGE_)?CLIENT_SECRET|AZURE_FEDERATED_TOKEN_FILE",
        "AZURE_USE_AZURE_CLI|(AZURE_)?IDENTITY_ENDPOINT",
        "AZURE_MSI_ENDPOINT",
    ),
}
# Microsoft's own variables and the parts of its connection string, by the library's names.
_AZURE_NAMES = {
    "AZURE_STORAGE_ACCOUNT_NAME": ("AZURE_STORAGE_ACCOUNT", "AccountName"),
    "AZURE_STORAGE_ACCOUNT_KEY": ("AZURE_STORAGE_KEY", "AccountKey"),
    "AZURE_STORAGE_SAS_KEY": ("SharedAccessSignature",),
    "AZURE_STORAGE_ENDPOINT": ("BlobEndpoint",),
}
_CLIENT_OPTIONS = ("allow_http", "proxy_url", "proxy_excludes", "connect_timeout", "timeout")


def client_settings(bucket: Url) -> dict[str, object]:
    cloud = {"s3": "AWS", "gs": "GOOGLE"}.get(bucket.partition(":")[0], "AZURE")
    given = {name: text for name, text in os.environ.items() if text.lower() not in ("", "false")}
    added = {"AZURE": _azure, "GOOGLE": _google}.get(cloud, lambda _: {})(given)
    added = {name: text for name, text in added.items() if name not in given}
    names, ways = "\n".join([*given, *added]), _WAYS[cloud]
    if not any(all(re.search(f"(?m)^({one})$", names) for one in way.split()) for way in ways):
        raise UsageError(
            f"There are no credentials for {bucket}. Set {ways[0].replace(' ', ' and ')}. "
            f"To use the role of a cloud's machine instead, set {ways[-1]}."
        )
    # The default time-out of 30 s is for a whole request, and would cut off a large log.
    options = {"timeout": "1h", "read_timeout": "60s"}
    # Once it is given any of these options, the library takes none from the environment.
    options |= {o: text for o in _CLIENT_OPTIONS if (text := given.get(f"{cloud}_{o.upper()}"))}
    if given.get(f"{cloud}_ENDPOINT_URL", "").startswith("http:") and "allow_http" not in options:
        raise UsageError(f"{bucket}: its endpoint is not https. Set {cloud}_ALLOW_HTTP=true.")
    config = {name.lower(): text for name, text in added.items()}
    return {"config": config, "client_options": options}


def _azure(given: dict[str, str]) -> dict[str, str]:
    parts = dict(re.findall(r"(\w+)=([^;]+)", given.get("AZURE_STORAGE_CONNECTION_STRING", "")))
    if {"AccountName", "EndpointSuffix"} <= parts.keys():
        parts.setdefault(
            "BlobEndpoint", "https://{AccountName}.blob.{EndpointSuffix}".format(**parts)
        )
    if host := re.search(r"//(\w+)", parts.get("BlobEndpoint", "")):
        parts.setdefault("AccountName", host[1])
    known = given | parts
    return {ours: known[n] for ours, theirs in _AZURE_NAMES.items() for n in theirs if n in known}


def _google(given: dict[str, str]) -> dict[str, str]:
    """What `gcloud auth application-default login` has stored."""
    home = given.get("APPDATA", "") if sys.platform == "win32" else Path.home() / ".config"
    folder = given.get("CLOUDSDK_CONFIG") or Path(home, "gcloud")
    file = Path(folder, "application_default_credentials.json")
    return {"GOOGLE_APPLICATION_CREDENTIALS": str(file)} if file.is_file() else {}
