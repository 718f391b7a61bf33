"""A real cluster of machines that cannot see each other's scratch folders, with authentication on and an S3 server."""

import json
import re
import secrets
import shlex
import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
import pytest

from benchmarks import soak
from tests.cluster.conftest import LEARN
from tests.cluster.machines import BASECAMP, RAY, ROOT, Machine, ended, freeze_mid_shard
from tests.cluster.parts import wait_for
from tests.storage.s3 import s3_variables

ADDRESS = "127.0.0.1:6379"
NODE = ["--num-cpus", 1, "--object-store-memory", 2**28, "--disable-usage-stats"]


class Cluster:
    def __init__(self, stack, home):
        (home / "ray_bootstrap_config.yaml").write_text("{}")  # without it, Ray asks cloud metadata where it is
        variables = {"HOME": str(home), "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
        variables |= s3_variables("http://127.0.0.1:9000") | {"RAY_API_SERVER_ADDRESS": "http://127.0.0.1:8265"}
        self._stack, self.head = stack, stack.enter_context(closing(Machine(**variables)))
        self.head.variables["PATH"] = f"{Path(sys.executable).parent}:{self.head.variables['PATH']}"
        self.head.start("sh", "-c", "python -m moto.server -H 127.0.0.1 -p 9000 >/dev/null 2>&1")
        self._start(self.head, "--head", "--node-ip-address", "127.0.0.1", "--dashboard-host", "127.0.0.1")
        self.nodes = []
        self.add_node()

    def add_node(self):
        self.nodes.append(self._stack.enter_context(closing(Machine(beside=self.head))))
        self._start(self.nodes[-1], "--address", ADDRESS, "--node-ip-address", f"127.0.0.{len(self.nodes) + 1}")

    def python(self, code):
        return self.head.run("python", "-c", code)[0]

    def submit(self, *arguments, status=0):
        """With the docs' own command."""
        page = (ROOT / "docs" / "clusters.md").read_text().replace("\\\n", " ")
        submit = shlex.split(re.search(r"^ray job submit .*? -m basecamp_dist learn", page, re.MULTILINE)[0])
        return self.head.run(*submit, *arguments, status=status)[0]

    def _start(self, machine, *options):
        machine.run(
            "sh", "-c", '"$@" >$TMPDIR/log 2>&1 || { cat $TMPDIR/log; false; }', "-", RAY, "start", *NODE, *options
        )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(stack, tmp_path_factory.mktemp("home"))


def test_a_submitted_job_uses_both_nodes_and_saves_to_s3(cluster, undisturbed, tmp_path):
    cluster.python("import boto3; boto3.client('s3').create_bucket(Bucket='runs')")
    logs = cluster.submit(*LEARN, "--out", "s3://runs/tiger")
    assert re.search(r"^iteration +3 ", logs, re.MULTILINE)
    assert "\x1b[" not in logs[logs.index("tiger: ") : logs.index("stopped ")]
    cluster.python(f"import pyarrow.fs; pyarrow.fs.copy_files('s3://runs/tiger?region=us-east-1', {str(tmp_path)!r})")
    assert soak.outcome(tmp_path) == undisturbed
    assert json.loads((tmp_path / "metrics.json").read_text())["usage"]["nodes"] == 2
    for machine in (cluster.head, *cluster.nodes):
        wait_for(lambda: not list(machine.private.glob("basecamp-*")))  # noqa: B023


def test_a_job_whose_output_would_vanish_is_refused(cluster):
    logs = cluster.submit("tiger", "--out", "runs/tiger", status=1)
    assert "deleted when the job ends: give --out an s3:// URI" in logs


def test_a_wrong_token_is_one_clear_error(cluster, tmp_path):
    learn = [*BASECAMP, "learn", "tiger", "--out", tmp_path, "--address", ADDRESS, "-q"]
    errors = cluster.head.run("env", "RAY_AUTH_TOKEN=stale", *learn, status=1)[1]
    assert f"error: cannot join the Ray cluster at {ADDRESS}" in errors
    assert "Traceback" not in errors


def test_a_run_outlives_a_stuck_actor_and_a_killed_node_by_using_a_new_one(cluster, undisturbed, tmp_path):
    driver = cluster.head.start(*BASECAMP, "learn", *LEARN, "--out", tmp_path, "--address", ADDRESS)
    stuck = wait_for(lambda: freeze_mid_shard(cluster.head))
    wait_for(lambda: freeze_mid_shard(cluster.nodes[0]))
    cluster.nodes[0].close()
    cluster.add_node()
    ended(driver)
    with suppress(psutil.NoSuchProcess):
        stuck.kill()
    assert soak.outcome(tmp_path) == undisturbed
    usage = json.loads((tmp_path / "metrics.json").read_text())["usage"]
    assert usage["retries"] >= 1


@pytest.mark.slow
def test_losing_the_head_is_one_clear_error_and_the_run_resumes(cluster, undisturbed, tmp_path):
    """It comes last, since it ends the cluster."""
    wait_for(lambda: not cluster.head.processes("ray::RolloutActor"))  # those of the run before
    driver = cluster.head.start(*BASECAMP, "learn", *LEARN, "--out", tmp_path, "--address", ADDRESS)
    wait_for(lambda: freeze_mid_shard(cluster.head))
    cluster.nodes[-1].close()
    for process in cluster.head.processes("gcs/gcs_server"):
        process.kill()
    assert "error: lost contact with the Ray cluster" in ended(driver, 1)[1]
    errors = cluster.head.run(*BASECAMP, "resume", tmp_path, "--address", ADDRESS, "-q", status=1)[1]
    assert errors == f"error: cannot reach a Ray cluster at {ADDRESS}: Connection refused\n"
    cluster.head.run(*BASECAMP, "resume", tmp_path, "--workers", 0)
    assert soak.outcome(tmp_path) == undisturbed
