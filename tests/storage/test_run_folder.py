import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from storage import files, lease
from storage.errors import InputError, RunError
from storage.files import read_file, write_file
from storage.run_folder import RunFolder
from storage.scratch import Scratch
from tests.cluster.parts import wait_for


def test_files_are_written_and_read_again(location):
    folder = RunFolder.create(location + "/")
    assert (folder.location, files.names_in(location)) == (location, [])
    folder.write_json("run.json", {"name": "é"})
    write_file(folder.locate("deep/table.gz"), b"not gzip")
    opened = RunFolder.open(location)
    assert (opened.read_json("run.json"), opened.read("deep/table.gz")) == ({"name": "é"}, b"not gzip")
    assert not opened.exists("other")
    with pytest.raises(InputError, match="other does not exist"):
        opened.read("other")
    with pytest.raises(InputError, match="table.gz is damaged"):
        opened.read_json("deep/table.gz")


def test_nothing_is_overwritten(location):
    with pytest.raises(InputError, match="does not exist"):
        RunFolder.open(location)
    write_file(f"{location}/notes", b"mine")
    with pytest.raises(InputError, match="is not empty"):
        RunFolder.create(location)
    with pytest.raises(InputError, match="is a file"):
        RunFolder.create(f"{location}/notes")
    with pytest.raises(InputError, match="has no run.json"):
        RunFolder.open(location)
    write_file(f"{location}/run.json", b"{}")
    with pytest.raises(InputError, match="basecamp resume"):
        RunFolder.create(location)


def test_an_interrupted_write_leaves_the_old_file(location):
    write_file(f"{location}/file", b"old")
    with pytest.raises(KeyboardInterrupt), files.replacing(f"{location}/file") as stream:
        stream.write(b"ne")
        raise KeyboardInterrupt
    assert (files.names_in(location), read_file(f"{location}/file")) == (["file"], b"old")


@pytest.mark.parametrize("new", [b"short", b"longer than the old bytes"])
def test_an_object_replaced_while_it_is_read_comes_back_whole(s3, monkeypatch, new):
    write_file(s3, b"the old bytes")
    system, path = files.resolve(s3)

    def open_and_replace(path):
        file = system.open_input_file(path)
        with system.open_output_stream(path) as stream:
            stream.write(new)
        monkeypatch.setattr(overtaken, "open_input_file", system.open_input_file)
        return file

    overtaken = SimpleNamespace(open_input_file=open_and_replace)
    monkeypatch.setattr(files, "resolve", lambda location: (overtaken, path))
    assert read_file(s3) == new


@pytest.mark.parametrize(
    ("bucket", "endpoint", "region"),
    [
        ("far", None, "eu-west-3"),
        ("unknown", None, "us-west-2"),
        ("far?region=sa-east-1", None, "sa-east-1"),
        ("far?endpoint_override=127.0.0.1:9", None, "us-west-2"),
        ("far", "http://127.0.0.1:9", "us-west-2"),
    ],
)
def test_a_bucket_on_aws_is_reached_in_its_own_region(s3, monkeypatch, bucket, endpoint, region):
    def resolve_s3_region(name):
        if name != "far":
            raise OSError("no answer")
        return "eu-west-3"

    monkeypatch.setattr(files.fs, "resolve_s3_region", resolve_s3_region)
    monkeypatch.setenv("AWS_REGION", "us-west-2")
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint) if endpoint else monkeypatch.delenv("AWS_ENDPOINT_URL")
    assert files.resolve(f"s3://{bucket}")[0].region == region  # makes a client, and sends nothing


def test_other_names_for_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("a b", "~/a b", "x/../a b/", (tmp_path / "a b").as_uri(), Path("a b")):
        assert RunFolder(name).location == str(tmp_path / "a b")


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("s3://no-such-bucket/run", "cannot (write|read) s3://no-such-bucket/run"),
        ("s3://", "names no bucket"),
        (Path("s3://runs/run"), "not a Path"),
        ("s3://key:secret@runs/run", "must not hold credentials"),
        ("s4://runs/run", "cannot use s4://"),
        ("", "not a path"),
        ("file/run", "cannot (write|read) .*file/run"),
        ("session/runtime_resources/working_dir_files/_ray_pkg_1/run", "s3:// URI, or an absolute path"),
    ],
)
def test_a_place_that_cannot_keep_a_run_is_refused(s3, tmp_path, monkeypatch, place, message):
    monkeypatch.chdir(tmp_path)
    Path("file").touch()
    with pytest.raises(InputError, match=message) as caught:
        RunFolder.create(place)
    assert "secret" not in str(caught.value)
    assert os.listdir() == ["file"]


def test_a_damaged_checkpoint_gives_way_to_the_last_whole_one(location, caplog):
    def damage_newest():
        write_file(f"{location}/checkpoints/{files.names_in(f'{location}/checkpoints')[-1]}", b"noise")

    folder = RunFolder.create(location)
    assert folder.load_checkpoint() is None
    for number in range(4):
        folder.save_checkpoint(bytes([number]))
    assert (len(files.names_in(f"{location}/checkpoints")), RunFolder(location).load_checkpoint()) == (2, b"\3")
    for _ in range(2):  # the second time, the spare must be the whole one and not the damaged one
        damage_newest()
        folder = RunFolder(location)
        assert folder.load_checkpoint() == b"\2"
        folder.save_checkpoint(b"new")
    assert "is damaged" in caplog.text
    for _ in range(2):
        folder.drop_checkpoints()
    assert folder.load_checkpoint() is None


def test_a_second_driver_is_refused_until_the_first_ends(location, short_lease):
    refusal = pytest.raises(InputError, match=f"another driver .process {os.getpid()}")
    with RunFolder.create(location).claim(), refusal, RunFolder(location).claim():
        pass
    with RunFolder(location).claim():
        pass
    assert files.names_in(location) == []


def test_a_killed_driver_on_this_machine_is_not_waited_for(location, caplog):
    code = "import os, sys; from storage.run_folder import RunFolder\n"
    code += "with RunFolder.create(sys.argv[1]).claim(): os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", code, location]).returncode == -9
    assert files.names_in(location) == [lease.NAME]
    write_file(f"{location}/.half{files.PARTIAL}", b"x")
    with RunFolder.create(location).claim():
        assert f".half{files.PARTIAL}" not in files.names_in(location)
    assert "Waiting" not in caplog.text


def elsewhere(location):
    theirs = {"token": "theirs", "host": "another", "pid": 1, "time": time.time()}
    write_file(f"{location}/{lease.NAME}", json.dumps(theirs).encode())


def test_a_silent_driver_elsewhere_is_waited_for_and_a_replaced_one_stops(location, short_lease, monkeypatch, caplog):
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.3)
    folder = RunFolder.create(location)
    elsewhere(location)

    def refused():
        elsewhere(location)
        try:
            folder.write("file", b"")
        except RunError as error:
            return str(error)

    with folder.claim():
        assert "Waiting" in caplog.text
        assert "taken over" in wait_for(refused)
    assert folder.read_json(lease.NAME)["token"] == "theirs"


def test_scratch_is_deleted_whatever_its_name(tmp_path):
    parent = tmp_path / "a $(b) 'c"
    parent.mkdir()
    for detached in (False, True):
        scratch = Scratch(str(parent), detached)
        (scratch.path / "shard").touch()
        scratch.close()
        assert os.listdir(parent) == []


def test_renewing_a_lease_adds_one_version_to_a_bucket_that_keeps_them(s3):
    import boto3

    client, bucket = boto3.Session().client("s3"), f"versioned-{time.time_ns()}"
    client.create_bucket(Bucket=bucket)
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    held = lease.Lease(f"s3://{bucket}/run")
    for _ in range(3):
        held._write()
    kept = client.list_object_versions(Bucket=bucket)
    assert [version["Key"] for version in kept["Versions"]] == [f"run/{lease.NAME}"] * 3
    assert not kept.get("DeleteMarkers") and held._read()["pid"] == os.getpid()
