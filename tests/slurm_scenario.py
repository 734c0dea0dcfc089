"""A job that runs into its time limit and is queued again, on a SLURM of two hosts. Runs beside hosts.py."""

import subprocess
import sys
from pathlib import Path

from cluster_scenario import MODEL, PHYSICS
from helpers import ROOT, wait_for
from hosts import ADDRESSES, ssh

SETTINGS = """
ClusterName=test
SlurmctldHost=node2({addresses[2]})
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
SlurmUser=root
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile=/tmp/slurmctld.pid
SlurmdPidFile=/tmp/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
NodeName=node0 NodeAddr={addresses[0]} CPUs=1
NodeName=node1 NodeAddr={addresses[1]} CPUs=1
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def main(folder):
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder, addresses=ADDRESSES))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but the hosts have none to detect
    (folder / "model.py").write_text(MODEL.format(folder=str(folder)))
    (folder / "physics.py").write_text(PHYSICS)

    def on(host, line):
        setting = f"export SLURM_CONF={folder}/slurm.conf PATH={Path(sys.executable).parent}:$PATH HOME={folder}/home"
        return ssh(folder, ADDRESSES[host], f"{setting}; cd {folder}; {line}", stdout=subprocess.PIPE, text=True).stdout

    for host, daemon in ((2, "slurmctld"), (0, "slurmd"), (1, "slurmd")):
        on(host, daemon)
    run = "model.py:problem --method decc-rag --max-evals 2e5 --seed 1 --output run"
    (scratch := folder / ("a-long-scratch-folder-" * 3)).mkdir()
    for host in (0, 1):  # as Debian names a host
        (folder / f"node{host}/hosts").write_text(f"127.0.0.1 localhost\n127.0.1.1 node{host}\n")
    job = on(2, f"TMPDIR={scratch} sbatch --parsable --nodes 2 --time 4 {ROOT}/examples/slurm.sh {run}").strip()
    wait_for(lambda: "Restarts=1" in on(2, f"sleep 2; scontrol show job {job}"), 300)
    assert len(list(folder.glob("seen-*"))) == 2
    subprocess.run(["cp", "-r", folder / "run", folder / "at-the-limit"], check=True)
    (folder / "hurry").touch()
    wait_for(lambda: not on(2, "sleep 2; squeue --noheader"), 400)
    assert "JobState=COMPLETED" in on(2, f"scontrol show job {job}")


if __name__ == "__main__":
    try:
        main(Path(sys.argv[1]))
    finally:
        subprocess.run("tail -n 20 *.log slurm-*.out", shell=True, cwd=sys.argv[1])
