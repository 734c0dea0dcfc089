"""Throwaway SSH hosts in network namespaces, for a real `ray up`.

`python hosts.py FOLDER WHEELS SCRIPT` must run as process 1 of new network, mount and process namespaces.
It builds the hosts, runs SCRIPT beside them, and by exiting ends them all. Nothing has a route out.
"""

import os
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

ADDRESSES = ["10.91.0.2", "10.91.0.3", "10.91.0.4"]


def shell(line):
    subprocess.run(line, shell=True, check=True)


def ssh(folder, address, line, **options):
    login = ["-q", "-i", folder / "key", "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null"]
    return subprocess.run(["ssh", *login, f"root@{address}", line], check=True, stdin=subprocess.DEVNULL, **options)


def prepare_home(home, wheels):
    (home / ".config/uv").mkdir(parents=True)
    (home / ".config/uv/uv.toml").write_text(f'no-index = true\nfind-links = ["{wheels}"]\n')
    path = f"{sys.base_prefix}/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    (home / ".bashrc").write_text(f"export PATH={path} PIP_NO_INDEX=1 PIP_FIND_LINKS={wheels} UV_OFFLINE=1\n")
    (home / ".profile").write_text(". ~/.bashrc\n")


def start_host(folder, number, address):
    name, home = f"node{number}", folder / f"node{number}"
    shell(f"mkdir {home} && mount -t tmpfs none {home}")  # an install is many files, slow to delete from a disk
    prepare_home(home, folder / "wheels")
    accounts = [line for line in Path("/etc/passwd").read_text().splitlines() if not line.startswith("root:")]
    (home / "passwd").write_text("\n".join([f"root:x:0:0:root:{home}:/bin/bash", *accounts, ""]))
    (home / "hosts").write_text(f"127.0.0.1 localhost\n{address} {name}\n")
    (home / "tmp").mkdir()
    settings = f"HostKey {folder}/identity\nAuthorizedKeysFile {folder}/key.pub\nStrictModes no\nPidFile none\n"
    (home / "sshd_config").write_text(settings + "PasswordAuthentication no\n")
    shell(f"ip netns add {name} && ip link add {name} type veth peer name wire netns {name}")
    shell(f"ip link set {name} master switch up")
    inside = [
        f"ip address add {address}/24 dev wire",
        "ip link set wire up",
        "ip link set lo up",
        f"hostname {name}",
        *(f"mount --bind {home}/{Path(target).name} {target}" for target in ("/etc/passwd", "/etc/hosts", "/tmp")),
        f"/usr/sbin/sshd -D -f {home}/sshd_config; true",  # the shell stays, to reap orphans
    ]
    isolate = f"ip netns exec {name} unshare --uts --mount --pid --fork --mount-proc"
    subprocess.Popen([*shlex.split(isolate), "bash", "-c", " && ".join(inside)])


def wait_for_ssh(address):
    for _ in range(100):
        try:
            return socket.create_connection((address, 22), timeout=1).close()
        except OSError:
            time.sleep(0.1)
    raise TimeoutError(address)


def main(folder, wheels, script):
    (folder / "wheels").mkdir()
    shell(f"mount --bind {shlex.quote(wheels)} {folder}/wheels && mount -t tmpfs none /run && mkdir /run/sshd")
    shell("ip link set lo up && ip link add switch up type bridge && ip address add 10.91.0.1/24 dev switch")
    for name in ("key", "identity"):
        shell(f"ssh-keygen -q -t ed25519 -N '' -f {folder}/{name}")
    for number, address in enumerate(ADDRESSES):
        start_host(folder, number, address)
    for address in ADDRESSES:
        wait_for_ssh(address)
    for name in ("home", "tmp"):
        (folder / name).mkdir()
    (folder / "home/ray_bootstrap_config.yaml").write_text("{}\n")  # so that a head asks no metadata address
    environment = {**os.environ, "HOME": str(folder / "home"), "TMPDIR": str(folder / "tmp")}
    return subprocess.run([sys.executable, script, folder], env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), *sys.argv[2:]))
