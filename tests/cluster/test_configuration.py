"""The cluster's files, and how a pool's place is chosen. Nothing here starts Ray."""

import re
import socket
import tomllib
from importlib.metadata import version

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version

from basecamp_dist.run.cluster import open_pool, usable_cores
from benchmarks.hosts import ROOT
from storage.errors import InputError, RunError
from tests.cluster.parts import coin

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
CONSTRAINTS = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]


def needed(lines, system, machine, python):
    """The versions that these requirements allow of each package, on one platform."""
    platform = {"sys_platform": system, "platform_machine": machine}
    platform |= {"python_version": python, "python_full_version": f"{python}.0"}
    found = {}
    for need in map(Requirement, lines):
        if not need.marker or need.marker.evaluate(platform):
            found[need.name] = need.specifier & found.get(need.name, "")
    return found


@pytest.fixture
def config():
    """With the defaults that `ray up` would add."""
    from ray.autoscaler._private.util import prepare_config

    return prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))


def test_rays_validator_accepts_the_cluster_and_can_refuse_one(config):
    from jsonschema import ValidationError
    from ray.autoscaler._private.util import validate_config

    if Version(version("ray")) < Version(re.search(r":([\d.]+)-", config["docker"]["image"])[1]):
        pytest.skip("`ray up` needs the Ray of the cluster's image")
    validate_config(config)
    with pytest.raises(ValidationError):
        validate_config(config | {"auth_mode": "tokens"})


def test_the_cluster_overrides_rays_unsafe_defaults(config):
    head, spot = (config["available_node_types"][name] for name in (config["head_node_type"], "spot"))
    assert head["resources"]["CPU"] == 0
    assert "InstanceMarketOptions" not in head["node_config"]
    assert spot["node_config"]["InstanceMarketOptions"]["MarketType"] == "spot"
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert not re.search(r"0\.0\.0\.0|ray-wheels", str(config))


def test_every_node_installs_the_whole_project_at_versions_that_it_allows(config):
    assert config["file_mounts"] == {"~/basecamp-dist": "."}  # Docker does not update a single mounted file.
    assert ".gitignore" in config["rsync_filter"]
    needs = needed(PROJECT["project"]["dependencies"], "linux", "x86_64", "3.11")
    for role in ("head", "worker"):
        commands = " ".join(config[f"{role}_setup_commands"])
        pins = dict(re.findall(r"(\w+)(?:\[\w+\])?==([\d.]+)", commands))
        assert "$HOME/basecamp-dist" in commands
        assert f":{pins['ray']}-" in config["docker"]["image"]
        assert all(pins[name] in needs[name] for name in ("ray", "numba", "numpy", "pyarrow", "scipy"))


def test_the_cluster_pins_the_versions_of_constraints_txt(config):
    commands = " ".join(config["head_setup_commands"] + config["worker_setup_commands"])
    pins = {name: f"=={pin}" for name, pin in re.findall(r"([\w-]+)(?:\[\w+\])?==([\d.]+)", commands)}
    constraints = needed(CONSTRAINTS, "linux", "x86_64", "3.11")
    assert {"ray", "pyarrow", "boto3"} <= pins.keys() and pins == {name: str(constraints[name]) for name in pins}


@pytest.mark.parametrize("python", ["3.11", "3.14", "3.15"])
@pytest.mark.parametrize(
    ("system", "machine", "has_ray"),
    [("linux", "x86_64", True), ("linux", "aarch64", True), ("darwin", "arm64", True)]
    + [("darwin", "x86_64", False), ("win32", "AMD64", False), ("linux", "ppc64le", False)],
)
def test_ray_is_required_only_where_it_has_wheels_and_every_need_has_one_pin(system, machine, has_ray, python):
    needs, pins = (needed(each, system, machine, python) for each in (PROJECT["project"]["dependencies"], CONSTRAINTS))
    assert ("ray" in needs) == (has_ray and python != "3.15")
    for name, allowed in needs.items():
        (pin,) = pins[name]
        assert pin.version in allowed


@pytest.mark.parametrize(
    ("contents", "cores"),
    [
        ({"a/b/cpu.max": "max 100000"}, 16),
        ({"a/b/cpu.max": "250000 100000"}, 3),
        ({"a/b/cpu.max": "800000 100000", "a/cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "6400000 100000"}, 16),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_usable_cores_obey_affinity_and_quotas(tmp_path, monkeypatch, contents, cores):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(16), raising=False)
    for name, text in {"membership": "0::/a/b", **contents}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path, tmp_path / "membership") == cores


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:port", "ray://127.0.0.1:10001", "http://127.0.0.1:8265"])
def test_an_address_of_the_wrong_form_is_refused(address):
    with pytest.raises(InputError, match="auto"), open_pool(coin(), None, address, None):
        pass


def test_a_port_where_nothing_listens_is_unreachable():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*ours.getsockname())
        with pytest.raises(RunError, match=f"cannot reach .*{address}"), open_pool(coin(), None, address, None):
            pass
