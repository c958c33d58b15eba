import sys
from pathlib import Path

import pytest

from polstore.errors import UsageError
from polstore.store.backends.credentials import client_options
from tests.access.proofs import commit
from tests.servers import KEYS, WebServer, s3_url, seaweed


@pytest.fixture
def profile(monkeypatch, tmp_path):
    """A store that only the profile `prover` can reach, with nothing else in the environment."""
    url = s3_url(monkeypatch)
    commit(url)
    for name in KEYS:
        monkeypatch.delenv(name)
    keys = "".join(f"{name.lower()}={value}\n" for name, value in KEYS.items())
    Path("credentials").write_text(f"[prover]\n{keys}")
    Path("config").write_text(f"[profile prover]\nregion=eu-west-1\nendpoint_url={seaweed()}\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "prover")
    return url


def test_a_profile_gives_keys_region_and_endpoint(profile, cli, monkeypatch):
    assert len(cli("log", "--store", profile, "--json").json) == 3
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    options = client_options("s3")
    assert (options["region"], options["endpoint"]) == ("eu-west-1", seaweed())


def test_an_unknown_profile_is_named(profile, cli, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "nobody")
    result = cli("log", "--store", profile)
    assert result.code == 2 and "nobody" in result.err


def test_a_profile_without_botocore_names_the_extra(profile, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore.exceptions", None)
    result = cli("log", "--store", profile)
    assert result.code == 2 and "`aws` extra" in result.err
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)
    assert cli("log", "--store", profile).code == 0


@pytest.mark.parametrize(
    "setting", [("AWS_SECRET_ACCESS_KEY", "wrong"), ("POLSTORE_CREDENTIALS", "anonymous")]
)
def test_denied_access_is_exit_code_4_with_the_object(setting, cli, monkeypatch):
    commit(url := s3_url(monkeypatch))
    monkeypatch.setenv(*setting)
    result = cli("log", "--store", url)
    assert result.code == 4 and "polstore.json" in result.err and "denied" in result.err


@pytest.mark.parametrize("scheme", ["s3", "gs", "az"])
def test_only_an_explicit_setting_lets_a_client_ask_the_machine(scheme, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert client_options(scheme) == {"skip_signature": True}
    monkeypatch.setenv("POLSTORE_CREDENTIALS", "instance")
    assert client_options(scheme) == {}
    monkeypatch.setenv("POLSTORE_CREDENTIALS", "mine")
    with pytest.raises(UsageError, match="auto, anonymous or instance"):
        client_options(scheme)


@pytest.mark.parametrize("scheme", ["gs", "az"])
def test_the_other_clouds_clients_read_anonymously_from_a_stand_in(scheme, cli, monkeypatch):
    roots = commit("served/bucket/proofs")
    with WebServer("served") as server:
        monkeypatch.setenv("POLSTORE_CREDENTIALS", "anonymous")
        # Should a client ignore its endpoint, its request still goes no further than this server.
        for name in ("HTTPS_PROXY", "https_proxy"):
            monkeypatch.setenv(name, server.url)
        monkeypatch.setenv("GOOGLE_BASE_URL", server.url)
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", server.url)
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "test")
        result = cli("log", "--json", "--store", f"{scheme}://bucket/proofs")
    assert [row["root"] for row in result.json] == roots


@pytest.mark.parametrize("url", ["ftp://127.0.0.1/x", "s3://", "http://"])
def test_a_bad_address_is_a_usage_error(url, cli):
    result = cli("log", "--store", url)
    assert result.code == 2 and "not a store's address" in result.err
