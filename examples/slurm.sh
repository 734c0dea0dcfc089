#!/bin/bash
# Starts Ray across a SLURM allocation and runs ccray on it. Shortly before the time limit the run is saved and the job
# is queued again, and it then goes on from the same folder. With ccray's environment active, on a shared file system:
#     sbatch --nodes 4 --time 4:00:00 slurm.sh model.py:problem --max-evals 1e6 --parallelism 128 --output run
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
# Many distributions map a host's own name to 127.0.1.1, at which no other node can reach it.
known_as=$(scontrol show node "$SLURMD_NODENAME" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
head=$({ getent ahostsv4 "$known_as" | awk '{ print $1 }'; hostname -I | tr ' ' '\n'; } | grep -m 1 -Ev '^127\.|:|^$')
port=$((6400 + SLURM_JOB_ID % 1000))
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Ray puts sockets far below this folder, and a socket's path may have only 107 characters.
export RAY_TMPDIR=${RAY_TMPDIR:-/tmp}

# One task on each node: the first is the head, and the others wait for it. SLURM ends them with the job.
srun --kill-on-bad-exit=0 --wait=0 bash -c '
  if [[ $SLURMD_NODENAME == "$3" ]]; then
    exec ray start --block --num-cpus "$SLURM_CPUS_ON_NODE" --head --node-ip-address "$1" --port "$2" --include-dashboard=false
  fi
  until (: <"/dev/tcp/$1/$2") 2>/dev/null; do sleep 1; done
  exec ray start --block --num-cpus "$SLURM_CPUS_ON_NODE" --address "$1:$2"
' start-ray "$head" "$port" "$SLURMD_NODENAME" &

python - "$head:$port" "$SLURM_JOB_NUM_NODES" <<'END' || exit 1
import socket, sys, time
import ray

address, wanted, found = sys.argv[1], int(sys.argv[2]), 0
for _ in range(300):
    with socket.socket() as probe:
        if not ray.is_initialized() and probe.connect_ex((address.split(":")[0], int(address.split(":")[1]))) == 0:
            ray.init(address, logging_level="error")
    if ray.is_initialized() and (found := sum(node["Alive"] for node in ray.nodes())) >= wanted:
        sys.exit()
    time.sleep(1)
print(f"Ray has started on {found} of {wanted} nodes.", file=sys.stderr)
sys.exit(0 if found else 1)  # the others can still join
END

ccray run "$@" --address "$head:$port" --resume &
run=$!
trap 'kill -TERM $run; wait $run; scontrol requeue "$SLURM_JOB_ID"' USR1
wait $run
