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
head=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }')
port=$((6400 + SLURM_JOB_ID % 1000))
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# One task on each node: the first is the head, and the others wait for it. SLURM ends them with the job.
srun --kill-on-bad-exit=0 --wait=0 bash -c '
  if [[ $SLURMD_NODENAME == "$3" ]]; then
    exec ray start --block --num-cpus "$SLURM_CPUS_ON_NODE" --head --node-ip-address "$1" --port "$2" --include-dashboard=false
  fi
  until (: <"/dev/tcp/$1/$2") 2>/dev/null; do sleep 1; done
  exec ray start --block --num-cpus "$SLURM_CPUS_ON_NODE" --address "$1:$2"
' start-ray "$head" "$port" "$SLURMD_NODENAME" &

tries=0
until ray status --address "$head:$port" 2>/dev/null | grep -q CPU; do
  ((++tries < 60)) || { echo "Ray did not start on $head." >&2; exit 1; }
  sleep 2
done

ccray run "$@" --address "$head:$port" --resume &
run=$!
trap 'kill -TERM $run; wait $run; scontrol requeue "$SLURM_JOB_ID"' USR1
wait $run
