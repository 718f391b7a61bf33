"""Ray's own AWS code launches cluster.yaml on moto, with the permissions that `ray up` creates."""

from types import SimpleNamespace

import pytest
import yaml

from benchmarks.hosts import ROOT, s3_variables


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """Moto in this process, with AWS's managed policies. No request reaches a socket."""
    from moto import mock_aws
    from ray.autoscaler._private.aws import config, utils

    for name, value in s3_variables("").items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("HOME", str(tmp_path))  # for the SSH key
    monkeypatch.setattr(config, "time", SimpleNamespace(sleep=lambda seconds: None))
    monkeypatch.setenv("MOTO_EC2_LOAD_DEFAULT_AMIS", "false")  # which takes seconds
    with mock_aws(config={"iam": {"load_aws_managed_policies": True}}):
        yield
    utils.resource_cache.cache_clear()
    utils.client_cache.cache_clear()


def test_the_head_that_ray_up_makes_can_launch_a_worker(aws, monkeypatch):
    import boto3
    from moto.core import enable_iam_authentication
    from moto.iam.access_control import IAMRequestBase
    from ray.autoscaler._private.aws import utils
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
    from ray.autoscaler._private.util import prepare_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    config = AWSNodeProvider.bootstrap_config(config)
    profile = config["head_node"]["IamInstanceProfile"]["Arn"].rpartition("/")[2]
    (role,) = boto3.client("iam").get_instance_profile(InstanceProfileName=profile)["InstanceProfile"]["Roles"]
    head = boto3.client("sts").assume_role(RoleArn=role["Arn"], RoleSessionName="head")["Credentials"]
    session = boto3.Session(head["AccessKeyId"], head["SecretAccessKey"], head["SessionToken"])
    monkeypatch.setattr(boto3, "DEFAULT_SESSION", session)
    utils.resource_cache.cache_clear()
    utils.client_cache.cache_clear()

    check, checked = IAMRequestBase.check_action_permitted, []

    def as_aws_does(request, resource):
        """Moto does not know that giving an instance a profile needs iam:PassRole too."""
        checked.append(request._action)
        check(request, resource)
        if request._action == "ec2:RunInstances" and any(key.startswith("IamInstanceProfile") for key in request._data):
            request._action = "iam:PassRole"
            check(request, role["Arn"])

    monkeypatch.setattr(IAMRequestBase, "check_action_permitted", as_aws_does)
    with enable_iam_authentication():
        provider = AWSNodeProvider(config["provider"], config["cluster_name"])
        launched = provider.create_node(config["available_node_types"]["spot"]["node_config"], {}, 1)
        assert provider.non_terminated_nodes({}) == list(launched) != []
        session.client("s3").create_bucket(Bucket="kept", CreateBucketConfiguration={"LocationConstraint": "us-west-2"})
        session.client("s3").put_object(Bucket="kept", Key="shard", Body=b"")
    assert {"ec2:RunInstances", "s3:PutObject"} <= set(checked)
