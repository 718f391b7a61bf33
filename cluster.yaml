# An autoscaling Ray cluster on AWS: `ray up cluster.yaml`, from the root of a checkout. See docs/clusters.md.

cluster_name: basecamp
max_workers: 32
upscaling_speed: 2.0
idle_timeout_minutes: 5

# `ray up` copies your token (`ray get-auth-token --generate`) to every node.
auth_mode: token

# Ray's own security group opens SSH alone, so the dashboard is reached through `ray dashboard cluster.yaml`.
provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: basecamp
  run_options: [--ulimit nofile=65536:65536]

auth:
  ssh_user: ubuntu

head_node_type: head

available_node_types:
  # On demand, since the driver runs here. It offers no CPUs, so it does no rollouts.
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256, VolumeType: gp3}
  spot:
    min_workers: 0
    max_workers: 32
    resources: {CPU: 16}
    node_config:
      InstanceType: c6i.4xlarge
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}
      # No IamInstanceProfile: the role that `ray up` makes for the head lacks iam:PassRole, so it could launch no
      # worker that has one. The files of --keep-shards reach S3 through the driver.

# The checkout is mounted as one folder. Docker would keep the old content of a single file after a later `ray up`.
# Every node gets all that is in it, except what is excluded here or named in .gitignore.
file_mounts:
  ~/basecamp-dist: .

rsync_exclude: ["**/.git", "**/.git/**", "**/__pycache__"]
rsync_filter: [.gitignore]

# On every node. Add your simulator's own packages here.
setup_commands:
  - >-
    pip install "$HOME/basecamp-dist[gym]"
    "ray[default]==2.61.0" numba==0.68.1 numpy==2.4.6 pyarrow==27.0.0 scipy==1.17.1 gymnasium==1.4.0

head_setup_commands:
  - pip install boto3==1.45.8

worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --object-manager-port=8076 --num-cpus=0
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
