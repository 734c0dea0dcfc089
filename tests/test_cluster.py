import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, assert_same_run, rosenbrock, solve

import ccray

WHEELS = ROOT / "build" / "wheels"


@pytest.mark.parametrize("name", ["cluster.yaml", "examples/cluster-aws.yaml"])
def test_cluster_files_pass_rays_schema(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / name).read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"


def test_ray_up_on_three_hosts_and_the_loss_of_one():
    if os.geteuid() != 0:
        pytest.skip("only root can make hosts in network namespaces")
    if not all(map(shutil.which, ("ip", "rsync", "ssh", "unshare", "/usr/sbin/sshd"))):
        pytest.skip("the hosts need iproute2, rsync and an OpenSSH server")
    if not list(WHEELS.glob("uv-*")):
        pytest.skip("the hosts' packages are absent; `make test-setup` fetches them")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # each host has a /tmp of its own
        isolate = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        scripts = ROOT / "tests/hosts.py", ROOT / "tests/cluster_scenario.py"
        subprocess.run([*isolate, sys.executable, scripts[0], folder, WHEELS, scripts[1]], check=True, timeout=700)
        remote = ccray.load(Path(folder, "fetched"))
    assert_same_run(solve(rosenbrock, [(-2, 2)] * 1000, method="decc-rag", max_evals=2e5), remote)
