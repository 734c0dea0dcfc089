"""What a user does, from `ray up` to `ray down`, with a worker host lost on the way. Runs beside hosts.py."""

import subprocess
import sys
from pathlib import Path

from helpers import ROOT, wait_for
from hosts import ADDRESSES, ssh

MODEL = """
import os, socket, time
import ccray

def model(x):
    import physics  # a sibling, which only the head has

    if not os.path.exists({folder!r} + "/hurry"):
        time.sleep(0.01)
    if not model.seen:
        model.seen = True
        open({folder!r} + "/seen-" + socket.gethostname(), "w").close()
    return physics.energy(x)

model.seen = False
problem = ccray.Problem(model, [(-2, 2)] * 1000)
"""
BESIDE = """
import socket, time
from pathlib import Path
import ccray

def model(x):
    time.sleep(0.005)
    Path(__file__).with_name("read-by-" + socket.gethostname()).touch()
    return float(Path(__file__).with_name("data.txt").read_text()) + x[0]

problem = ccray.Problem(model, [(0, 1)])
"""
HOMES = """
import socket, time
from pathlib import Path
import ccray

class Located(ccray.DE):
    def evolve(self, state, gate):
        Path({folder!r}, "population-on-" + socket.gethostname()).touch()
        super().evolve(state, gate)

def model(x):
    time.sleep(0.01)
    return float(x @ x)

ccray.minimize(model, [(-1, 1)] * 400, method="decc", subsolver=Located(), max_evals=3000, address="auto")
"""
PHYSICS = "def energy(x):\n    return float((100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum())\n"


def main(folder):
    filled = (ROOT / "cluster.yaml").read_text()
    blanks = ["HEAD_ADDRESS", "WORKER_1", "WORKER_2", "USER", "~/.ssh/id_ed25519"]
    for blank, value in zip(blanks, [*ADDRESSES, "root", str(folder / "key")], strict=True):
        assert filled.count(blank) == 1
        filled = filled.replace(blank, value)
    config = folder / "cluster.yaml"
    config.write_text(filled)
    (folder / "model").mkdir()
    (folder / "model/model.py").write_text(MODEL.format(folder=str(folder)))
    (folder / "model/physics.py").write_text(PHYSICS)

    def ray(verb, *arguments, wait=True):
        line = [Path(sys.executable).with_name("ray"), verb, config, *arguments]
        process = subprocess.Popen(line, cwd=ROOT, stdin=subprocess.DEVNULL)
        assert not wait or process.wait() == 0
        return process

    ray("up", "--yes", "--disable-usage-stats")
    ray("rsync-up", f"{folder}/model/", "~/model/")
    # The run starts while the workers are still being installed, so they have to join it.
    run = "ccray run model/model.py:problem --method decc-rag --max-evals 2e5 --seed 1 --address auto"
    first = ray("exec", f"{run} --output runs/first", wait=False)
    wait_for(lambda: first.poll() is not None or len(list(folder.glob("seen-*"))) == 3, 300)
    assert first.poll() is None

    intruder = "RAY_AUTH_TOKEN=wrong ~/ccray-env/bin/python -c 'import ray; ray.init(\"auto\")'"
    intruder += " 2>&1 | grep -qi authentic"
    ssh(folder, ADDRESSES[0], intruder)
    ssh(folder, ADDRESSES[2], "~/ccray-env/bin/ray stop --force")
    assert first.poll() is None
    (folder / "hurry").touch()
    assert first.wait(300) == 0
    # All hosts see this folder, so the worker that is left must find the data beside the model.
    (folder / "model/beside.py").write_text(BESIDE)
    (folder / "model/data.txt").write_text("7")
    ray("exec", f"ccray run {folder}/model/beside.py:problem --method de --max-evals 300 --address auto")
    assert len(list((folder / "model").glob("read-by-*"))) == 2
    (folder / "homes.py").write_text(HOMES.format(folder=str(folder)))
    ray("submit", folder / "homes.py")
    assert len(list(folder.glob("population-on-*"))) >= 2  # the autoscaler may have restarted the third host
    ray("rsync-down", "~/runs", f"{folder}/fetched/")
    ray("down", "--yes")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
