# ccray on AWS. NOT RUN: this file passes Ray's schema, but has never been tried on AWS.
# It starts machines that cost money. Set the image, then, from the project's root:
#     pip install boto3
#     ray up examples/cluster-aws.yaml
cluster_name: ccray
auth_mode: token
max_workers: 4

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &machine
      InstanceType: c7a.4xlarge            # one kind of processor everywhere, so that one seed gives one result
      ImageId: UBUNTU_IMAGE_ID             # fill in: a current Ubuntu image for the region
      BlockDeviceMappings:                 # the image's own 8 GB would not hold Ray's logs and spilled objects
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 256}}
  worker:
    min_workers: 4                         # with 0, nodes start when a run asks for workers that do not fit
    max_workers: 4
    resources: {}
    node_config: *machine

head_setup_commands: []
worker_setup_commands: []
file_mounts:
  ~/ccray-source: .
rsync_exclude: [".git", ".venv", "build", "__pycache__", ".*_cache"]

# Every node gets Python 3.11 and one version of Ray, in ~/ccray-env.
setup_commands:
  - sudo apt-get update -q && sudo apt-get install -y -q python3-venv rsync
  - test -x ~/ccray-uv/bin/uv || (python3 -m venv ~/ccray-uv && ~/ccray-uv/bin/pip install --quiet uv)
  - test -x ~/ccray-env/bin/python || ~/ccray-uv/bin/uv venv --python 3.11 ~/ccray-env
  - ~/ccray-uv/bin/uv pip install --python ~/ccray-env/bin/python --reinstall-package ccray "ray[default]==2.61.0" boto3 ~/ccray-source
  - ~/ccray-env/bin/ccray compile
  - grep -qs ccray-env ~/.bashrc || echo 'export PATH=~/ccray-env/bin:$PATH RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL=minor' >> ~/.bashrc

head_start_ray_commands:
  - ~/ccray-env/bin/ray stop
  - ulimit -n 65536; ~/ccray-env/bin/ray start --head --port=6379 --disable-usage-stats --include-dashboard=false --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/ccray-env/bin/ray stop
  - ulimit -n 65536; ~/ccray-env/bin/ray start --address=$RAY_HEAD_IP:6379
