# A ccray cluster on machines that you can reach over SSH. Fill in the four marked values, and run
#     ray up cluster.yaml
# from this folder. docs/clusters.md goes on from there, and names the ports to keep private.
cluster_name: ccray
auth_mode: token

provider:
  type: local
  head_ip: HEAD_ADDRESS                    # fill in
  worker_ips: [WORKER_1, WORKER_2]         # fill in

auth:
  ssh_user: USER                           # fill in
  ssh_private_key: ~/.ssh/id_ed25519       # fill in; it is copied to the head, which logs in to the workers

file_mounts:
  ~/ccray-source: .
# These apply to `ray rsync-down` too, so `runs` must not be among them.
rsync_exclude: [".git", ".venv", "build", "__pycache__", ".*_cache"]

# Every node gets Python 3.11 and one version of Ray, in ~/ccray-env. It needs only python3 with venv.
setup_commands:
  - test -x ~/ccray-uv/bin/uv || (python3 -m venv ~/ccray-uv && ~/ccray-uv/bin/pip install --quiet uv)
  - test -x ~/ccray-env/bin/python || ~/ccray-uv/bin/uv venv --python 3.11 ~/ccray-env
  - ~/ccray-uv/bin/uv pip install --python ~/ccray-env/bin/python --reinstall-package ccray "ray[default]==2.61.0" ~/ccray-source
  - ~/ccray-env/bin/ccray compile
  - grep -qs ccray-env ~/.bashrc || echo 'export PATH=~/ccray-env/bin:$PATH RAY_DEFAULT_PYTHON_VERSION_MATCH_LEVEL=minor' >> ~/.bashrc

# With this provider, Ray's newer autoscaler can take minutes to bring up the second worker.
head_start_ray_commands:
  - ~/ccray-env/bin/ray stop
  - ulimit -n "$(ulimit -Hn)"; RAY_enable_autoscaler_v2=0 ~/ccray-env/bin/ray start --head --port=6379 --disable-usage-stats --include-dashboard=false --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/ccray-env/bin/ray stop
  - ulimit -n "$(ulimit -Hn)"; ~/ccray-env/bin/ray start --address=$RAY_HEAD_IP:6379
