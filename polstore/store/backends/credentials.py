"""Turns a URL into an obstore client, with credentials found the way each cloud's users expect.

S3 takes the AWS_* variables for keys, web identity or containers, and else AWS_PROFILE. Google
takes GOOGLE_APPLICATION_CREDENTIALS, GOOGLE_SERVICE_ACCOUNT or gcloud's default credentials. Azure
takes AZURE_STORAGE_CONNECTION_STRING, or AZURE_STORAGE_ACCOUNT_NAME with a key, a SAS token,
AZURE_CLIENT_ID or AZURE_USE_AZURE_CLI.
"""

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import obstore.store
from obstore.exceptions import BaseError
from obstore.store import ObjectStore

from polstore.errors import UsageError, first_line
from polstore.store.backends import network
from polstore.store.backends.network import without_secrets

# By URL scheme, how the names of the environment variables that hold credentials begin.
_SOURCES = {
    "s3": ("AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_CONTAINER_CREDENTIALS"),
    "gs": ("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_BEARER_TOKEN"),
    "az": (
        *("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_MASTER_KEY"),
        *("AZURE_STORAGE_SAS", "AZURE_STORAGE_TOKEN", "AZURE_CLIENT_ID", "AZURE_USE_AZURE_CLI"),
        *("AZURE_STORAGE_CLIENT_ID", "AZURE_STORAGE_USE_EMULATOR"),
    ),
}
# The options of obstore that give a client credentials.
_SECRETS = {
    "credential_provider",
    "application_credentials",
    "account_key",
    "sas_key",
    "use_emulator",
}
# With a key of its own, even an empty one, obstore reads no file of credentials.
_NO_ACCOUNT = json.dumps(
    {"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": True}
)


def _aws_profile(*, with_keys: bool) -> dict[str, Any]:
    """Return obstore's options for the user's profile in ~/.aws, which obstore never reads.

    They are its region and endpoint, and `with_keys` also its credentials.
    """
    files = [
        os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"),
    ]
    if "AWS_PROFILE" not in os.environ and not any(Path(f).expanduser().exists() for f in files):
        return {}
    try:
        import botocore.exceptions
        import botocore.session
    except ImportError:
        if not with_keys:
            return {}
        raise UsageError(
            "reading your AWS profile needs the package botocore. Install polstore's `aws` extra, "
            "or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for a public bucket "
            "POLSTORE_CREDENTIALS=anonymous."
        ) from None

    def current() -> dict[str, Any]:
        assert found is not None
        keys = found.get_frozen_credentials()
        return {
            "access_key_id": keys.access_key,
            "secret_access_key": keys.secret_key,
            "token": keys.token,
            # botocore renews what is about to expire, so it is enough to ask it again soon.
            "expires_at": datetime.now(UTC) + timedelta(minutes=10),
        }

    try:
        session = botocore.session.Session()
        profile = session.get_scoped_config()
        session.get_component("credential_provider").remove("iam-role")
        found = session.get_credentials() if with_keys else None
        options: dict[str, Any] = {"credential_provider": current} if found and current() else {}
    except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError) as error:
        raise UsageError(
            f"cannot use your AWS profile: {first_line(error)}. Check AWS_PROFILE and ~/.aws."
        ) from None
    if "region" in profile and not {"AWS_REGION", "AWS_DEFAULT_REGION"} & os.environ.keys():
        options["region"] = profile["region"]
    if "endpoint_url" in profile and not any(v.startswith("AWS_ENDPOINT") for v in os.environ):
        options["endpoint"] = profile["endpoint_url"]
    return options


def _azure_connection_string() -> dict[str, Any]:
    """Return obstore's options for Azure's connection string, which obstore cannot take whole."""
    if not (text := os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "").strip()):
        return {}
    pairs = (part.partition("=") for part in text.split(";"))
    given = {name.strip().lower(): value.strip() for name, _, value in pairs}
    if given.get("usedevelopmentstorage", "").lower() == "true":
        return {"use_emulator": True}
    endpoint = given.get("blobendpoint")
    account = given.get("accountname")
    if account and not endpoint and (suffix := given.get("endpointsuffix")):
        endpoint = f"{given.get('defaultendpointsprotocol', 'https')}://{account}.blob.{suffix}"
    options = {
        "account_name": account or (urlsplit(endpoint or "").hostname or "").partition(".")[0],
        "account_key": given.get("accountkey"),
        "sas_key": given.get("sharedaccesssignature"),
        "endpoint": endpoint.rstrip("/") if endpoint else None,
    }
    if not options["account_name"]:
        raise UsageError(
            "AZURE_STORAGE_CONNECTION_STRING has neither AccountName nor BlobEndpoint. Copy it "
            "again from the storage account's access keys."
        )
    return {name: value for name, value in options.items() if value}


def _google_file() -> Path | None:
    """Return the path of the user's Google credentials, or None if there are none."""
    folder = os.environ.get("CLOUDSDK_CONFIG") or "~/.config/gcloud"
    usual = Path(folder, "application_default_credentials.json").expanduser()
    if named := os.environ.get("GOOGLE_APPLICATION_CREDENTIALS"):
        return Path(named)
    return usual if usual.exists() else None


def _google_options(file: Path) -> dict[str, Any]:
    """Return obstore's options for a file of Google credentials.

    obstore reads only the files of service accounts and of users, and fails on any other. So
    google-auth gets the tokens for those others.
    """
    try:
        kind = json.loads(file.read_bytes())["type"]
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise UsageError(
            f"cannot read {file} as Google credentials: {first_line(error)}."
        ) from None
    if kind in ("service_account", "authorized_user"):
        return {"application_credentials": str(file)}
    try:
        import google.auth
        from google.auth.transport.requests import Request
    except ImportError:
        raise UsageError(
            f"Google credentials of the type {kind} need the package google-auth. Install "
            "polstore's `gcs` extra."
        ) from None

    def current() -> dict[str, Any]:
        if not found.valid:
            found.refresh(Request())
        return {"token": found.token, "expires_at": datetime.now(UTC) + timedelta(minutes=3)}

    try:
        scopes = ["https://www.googleapis.com/auth/devstorage.read_write"]
        found: Any = google.auth.load_credentials_from_file(str(file), scopes)[0]
        current()
    except (google.auth.exceptions.GoogleAuthError, ValueError) as error:
        raise UsageError(f"cannot use the credentials in {file}: {first_line(error)}.") from None
    return {"credential_provider": current, "service_account_key": _NO_ACCOUNT}


def client_options(scheme: str) -> dict[str, Any]:
    """Return obstore's options for the credentials of a cloud: "s3", "gs" or "az".

    Without any credentials a client is anonymous. It asks the machine's metadata service only when
    told to, since that stalls on every machine that has none.
    """
    mode = os.environ.get("POLSTORE_CREDENTIALS") or "auto"
    if mode not in ("auto", "anonymous", "instance"):
        raise UsageError(f"POLSTORE_CREDENTIALS must be auto, anonymous or instance, not {mode!r}.")
    found = any(value and name.startswith(_SOURCES[scheme]) for name, value in os.environ.items())
    options = _aws_profile(with_keys=mode == "auto" and not found) if scheme == "s3" else {}
    if scheme == "gs" and (file := _google_file()):
        is_anonymous = mode == "anonymous"
        options = {"service_account_key": _NO_ACCOUNT} if is_anonymous else _google_options(file)
    elif scheme == "az":
        options = _azure_connection_string()
    found |= not _SECRETS.isdisjoint(options)
    if mode == "anonymous" or (mode == "auto" and not found):
        options["skip_signature"] = True
    return options


def connect(url: str) -> ObjectStore:
    """Return a client for a bucket's URL, with the user's credentials, time-outs and retries."""
    parts = urlsplit(url)
    patience = timedelta(seconds=network.timeout())
    if parts.scheme not in _SOURCES or not parts.netloc:
        raise network.no_address(url)
    client = {"allow_http": True, "connect_timeout": patience, "read_timeout": patience}
    waits = {
        "init_backoff": timedelta(seconds=network.FIRST_WAIT),
        "max_backoff": timedelta(seconds=network.LONGEST_WAIT),
        "base": 2,
    }
    retrying = {
        "max_retries": network.retries(),
        "retry_timeout": max(patience * 6, timedelta(minutes=1)),
        "backoff": waits,
    }
    options: dict[str, Any] = client_options(parts.scheme) | {
        "client_options": client | {"timeout": patience * 60},
        "retry_config": retrying,
    }
    try:
        connected: ObjectStore = obstore.store.from_url(url, **options)
    except (BaseError, ValueError) as error:
        raise UsageError(without_secrets(f"cannot use {url} ({first_line(error)}).")) from None
    return connected
