"""A real cluster of hosts that each have their own network and scratch folder, with an S3 server."""

import json
import re
from contextlib import ExitStack, suppress

import psutil
import pytest

from benchmarks import soak
from benchmarks.hosts import ADDRESS, ROOT, Cluster, ended
from tests.cluster.conftest import LEARN
from tests.cluster.machines import BASECAMP, freeze_mid_shard, require_namespaces
from tests.cluster.parts import wait_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_namespaces()
    with ExitStack() as stack:
        started = Cluster(stack, tmp_path_factory.mktemp("home"))
        started.add_node(), started.add_node()
        yield started


def test_a_submitted_job_uses_three_nodes_and_saves_to_s3(cluster, undisturbed, tmp_path):
    job = cluster.submit(*LEARN, "--out", "s3://runs/tiger")
    page = " ".join((ROOT / "docs" / "clusters.md").read_text().replace("\\\n", " ").split())
    assert " ".join(job.args[job.args.index("ray") : job.args.index("learn") + 1]) in page
    logs = ended(job)[0]
    assert re.search(r"^iteration +3 ", logs, re.MULTILINE) and "now has workers on 3 nodes" in logs
    assert "\x1b[" not in logs[logs.index("tiger: ") : logs.index("stopped ")]
    cluster.download("tiger", tmp_path)
    assert soak.outcome(tmp_path) == undisturbed and cluster.network.bytes_sent() > 10**6
    assert json.loads((tmp_path / "metrics.json").read_text())["usage"]["nodes"] == 3
    for machine in (cluster.head, *cluster.nodes.values()):
        wait_for(lambda: not list(machine.private.glob("basecamp-*")))  # noqa: B023


def test_a_job_whose_output_would_vanish_is_refused(cluster):
    logs = ended(cluster.submit("tiger", "--out", "runs/tiger"), 1)[0]
    assert "deleted when the job ends: give --out an s3:// URI" in logs


def test_a_wrong_token_is_one_clear_error(cluster, tmp_path):
    learn = [*BASECAMP, "learn", "tiger", "--out", tmp_path, "--address", ADDRESS, "-q"]
    errors = cluster.head.run("env", "RAY_AUTH_TOKEN=stale", *learn, status=1)[1]
    assert f"error: cannot join the Ray cluster at {ADDRESS}" in errors
    assert "Traceback" not in errors


def test_a_run_outlives_a_stuck_actor_and_a_killed_node_by_using_a_new_one(cluster, undisturbed, tmp_path):
    driver = cluster.head.start(*BASECAMP, "learn", *LEARN, "--out", tmp_path, "--address", ADDRESS)
    stuck = wait_for(lambda: freeze_mid_shard(cluster.head))
    killed, survivor = cluster.nodes
    wait_for(lambda: freeze_mid_shard(cluster.nodes[killed]))
    also_stuck = wait_for(lambda: freeze_mid_shard(cluster.nodes[survivor]))
    cluster.nodes[killed].close()
    added = cluster.add_node()
    progress = ended(driver)[1]
    assert f"node {added} has joined" in progress and re.search(rf"node {killed} (was lost|is gone|has not)", progress)
    for actor in (stuck, also_stuck):
        with suppress(psutil.NoSuchProcess):
            actor.kill()
    assert soak.outcome(tmp_path) == undisturbed
    usage = json.loads((tmp_path / "metrics.json").read_text())["usage"]
    assert usage["retries"] >= 1


@pytest.mark.slow
def test_losing_the_head_is_one_clear_error_and_the_run_resumes(cluster, undisturbed, tmp_path):
    """It comes last, since it ends the cluster."""
    wait_for(lambda: not cluster.head.processes("ray::RolloutActor"))  # those of the run before
    driver = cluster.head.start(*BASECAMP, "learn", *LEARN, "--out", tmp_path, "--address", ADDRESS)
    wait_for(lambda: freeze_mid_shard(cluster.head))
    for node in cluster.nodes.values():
        node.close()
    for process in cluster.head.processes("gcs/gcs_server"):
        process.kill()
    assert "error: lost contact with the Ray cluster" in ended(driver, 1)[1]
    errors = cluster.head.run(*BASECAMP, "resume", tmp_path, "--address", ADDRESS, "-q", status=1)[1]
    assert errors == f"error: cannot reach a Ray cluster at {ADDRESS}: Connection refused\n"
    cluster.head.run(*BASECAMP, "resume", tmp_path, "--workers", 0)
    assert soak.outcome(tmp_path) == undisturbed
