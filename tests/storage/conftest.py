import logging
import uuid

import pytest

from benchmarks.hosts import s3_variables
from storage import lease


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield s3_variables("http://{}:{}".format(*server.get_host_and_port()))
    server.stop()


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A new folder on a real S3 server."""
    import boto3

    for name, value in s3_server.items():
        monkeypatch.setenv(name, value)
    boto3.Session().client("s3").create_bucket(Bucket="runs")  # each time, since any use of `mock_aws` empties moto
    return f"s3://runs/folder {uuid.uuid4().hex}/é"  # moto's servers in one process share their contents


@pytest.fixture(params=["disk", "s3"])
def location(request, tmp_path):
    return request.getfixturevalue("s3") if request.param == "s3" else str(tmp_path / "a?b #c" / "é")


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "SETTLE_SECONDS", 0.0)
