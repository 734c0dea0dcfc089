"""`ray job submit` to a cluster whose head has no CPUs, and which must grow to give the workers their GPUs and CPUs.

It must run as process 1 of new network, mount and process namespaces, which end the cluster with it.
"""

import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

MODEL = """
import os, time
from pathlib import Path
import ray, ccray

def model(x):
    beside, here = float((Path(__file__).parent / "target.txt").read_text()), float(Path("target.txt").read_text())
    Path({folder!r}, f"worker-{{os.getpid()}}").write_text(os.environ["CUDA_VISIBLE_DEVICES"])
    if len(list(Path({folder!r}).glob("worker-*"))) < 2:
        time.sleep(0.05)
    return float(((x - (beside + here) / 2) ** 2).sum())
"""
SCRIPT = """
import time
import ccray, ray
from model import model

# A fake node shares this disk, and unpacks the folder again over the driver's. Numba cannot compile in a removed one.
ccray.minimize(lambda x: x @ x, [(-1, 1)] * 8, method="de", max_evals=3000, seed=1, workers=1)
options = dict(method="de", max_evals=3000, seed=1, workers=2, resources_per_worker={{"GPU": 1}})
ccray.minimize(model, [(-1, 1)] * 8, output={folder!r} + "/run", **options)

# With the default resources too, workers that do not fit are demand that the autoscaler sees.
def shares(x):
    time.sleep(0.01)
    return -ray.get_runtime_context().get_assigned_resources()["CPU"]

def grown(_):
    return ray.cluster_resources()["CPU"] == 4

result = ccray.minimize(shares, [(-1, 1)] * 8, method="de", max_evals=2e4, workers=4, callback=grown)
assert (result.status, result.fun) == (5, -1)
"""
CLUSTER = {
    "cluster_name": "test",
    "max_workers": 2,
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "gpu": {"resources": {"CPU": 2, "GPU": 2, "object_store_memory": 10**8}, "node_config": {}, "max_workers": 2},
    },
    "upscaling_speed": 1.0,
    "idle_timeout_minutes": 5,
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    **{f"{kind}_commands": [] for kind in ("initialization", "setup", "head_setup", "worker_setup")},
    **{f"{kind}_start_ray_commands": [] for kind in ("head", "worker")},
}


def main(folder):
    subprocess.run("ip link set lo up && mount -t tmpfs none /tmp", shell=True, check=True)
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    os.environ.update(HOME=str(folder), PATH=path, RAY_USAGE_STATS_ENABLED="0", RAY_AUTH_TOKEN=secrets.token_hex(32))
    (job := folder / "job").mkdir()
    for name, text in {"model.py": MODEL, "script.py": SCRIPT, "target.txt": "0.3"}.items():
        (job / name).write_text(text.format(folder=str(folder)))
    (folder / "cluster.json").write_text(json.dumps(CLUSTER))
    start = ["ray", "start", "--head", "--num-cpus", "0", "--autoscaling-config", folder / "cluster.json"]
    fake = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_enable_autoscaler_v2": "0"}
    subprocess.run(start, env=os.environ | fake, check=True)
    submit = ["ray", "job", "submit", "--address", "http://127.0.0.1:8265", "--working-dir", job]
    subprocess.run([*submit, "--", "python", "script.py"], check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
