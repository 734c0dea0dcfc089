import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, assert_same_run, rosenbrock, solve, sphere

import ccray

WHEELS = ROOT / "build" / "wheels"


@pytest.mark.parametrize("name", ["cluster.yaml", "examples/cluster-aws.yaml"])
def test_cluster_files_pass_rays_schema(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / name).read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"


@pytest.fixture
def folder():
    if os.geteuid() != 0:
        pytest.skip("only root can make hosts in network namespaces")
    if not all(map(shutil.which, ("ip", "rsync", "ssh", "unshare", "/usr/sbin/sshd"))):
        pytest.skip("the hosts need iproute2, rsync and an OpenSSH server")
    if not list(WHEELS.glob("uv-*")):
        pytest.skip("the hosts' packages are absent; `make test-setup` fetches them")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:  # each host has a /tmp of its own
        yield Path(name)


def isolated(script, *arguments):
    isolate = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    subprocess.run([*isolate, sys.executable, ROOT / "tests" / script, *arguments], check=True, timeout=700)


def alone():
    return solve(rosenbrock, [(-2, 2)] * 1000, method="decc-rag", max_evals=2e5)


@pytest.mark.slow
def test_ray_up_on_three_hosts_and_the_loss_of_one(folder):
    isolated("hosts.py", folder, WHEELS, ROOT / "tests/cluster_scenario.py")
    assert_same_run(alone(), ccray.load(folder / "fetched/runs/first"))


def test_a_submitted_job_has_its_data_and_makes_the_autoscaler_add_a_gpu_for_each_worker(folder):
    isolated("job_scenario.py", folder)
    assert sorted(file.read_text() for file in folder.glob("worker-*")) == ["0", "1"]
    assert_same_run(solve(sphere, [(-1, 1)] * 8, method="de"), ccray.load(folder / "run"))


@pytest.mark.slow
def test_a_slurm_job_goes_on_after_its_time_limit(folder):
    if not shutil.which("slurmctld"):
        pytest.skip("it needs Debian's slurm-wlm")
    isolated("hosts.py", folder, WHEELS, ROOT / "tests/slurm_scenario.py")
    assert 0 < ccray.load(folder / "at-the-limit").nfev < 2e5
    assert_same_run(alone(), ccray.load(folder / "run"))


@pytest.mark.skipif(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") < 10e9, reason="it needs 10 GB of memory")
def test_a_few_faults_of_every_kind_change_no_bit():
    command = [sys.executable, ROOT / "benchmarks/faults.py", "--faults", "4"]
    printed = subprocess.run(command, check=True, timeout=500, stdout=subprocess.PIPE, text=True).stdout
    assert "4 faults changed no bit" in printed
