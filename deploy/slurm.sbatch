#!/bin/bash
# One job on a Ray cluster that lasts as long as the allocation:
#   sbatch --nodes=4 --exclusive --mem=0 [--gpus=8] deploy/slurm.sbatch JOB.toml OUT [OPTIONS]
# To share nodes with other jobs, give --cpus-per-task=16 --mem=64G instead of --exclusive --mem=0.
# Activate the environment that holds distmark first. It, the data and OUT must be on a file system
# that all nodes share. OPTIONS go to `distmark run`. After a time limit, submit again to resume.
#SBATCH --job-name=distmark
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --no-kill
set -euo pipefail

job=${1:?Give the job file and the result folder.}
out=${2:?Give the result folder after the job file.}
shift 2

export RAY_USAGE_STATS_ENABLED=0
export RAY_USAGE_STATS_REPORT_URL=disabled://
export RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
export CUPY_CACHE_DIR=${CUPY_CACHE_DIR:-$HOME/.cupy/kernel_cache}  # Ray gets another home.
unset RAY_ADDRESS RAY_AUTH_TOKEN_PATH
unset SRUN_CPUS_PER_TASK  # A step that names no number gets all the job's CPUs on its nodes.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
PYTHONUSERBASE=$(python -c 'import site; print(site.getuserbase())')
export RAY_AUTH_TOKEN PYTHONUSERBASE
# Short, since Ray puts sockets in it. Every node makes its own, which holds only a link.
export RAY_TMPDIR=/tmp/distmark-$SLURM_JOB_ID-$RANDOM

# Left alone, Ray listens on whichever address routes to the internet.
node_address() {
    if [[ $SLURM_JOB_NUM_NODES == 1 ]]; then
        echo 127.0.0.1
    else
        local name
        name=$(scontrol show node "$SLURMD_NODENAME" | grep -oP 'NodeAddr=\K\S+')
        python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$name"
    fi
}

# Runs on each node until its standard input closes.
ray_node() {  # ray_node HEAD_NODE ADDRESS
    if [[ $SLURMD_NODENAME == "$1" ]]; then
        set -- --head --port="${2##*:}" --include-dashboard=false
    else
        read -r || exit 0
        set -- --address="$2"
    fi
    # Ray opens its folder to all users, so it goes into a private one, under this node's TMPDIR.
    scratch=$(mktemp -d -t distmark-XXXXXXXX) || exit 1
    trap 'rm -rf "$scratch" "$RAY_TMPDIR"' EXIT
    mkdir -m 700 "$RAY_TMPDIR" 2>/dev/null || [[ -O $RAY_TMPDIR && ! -L $RAY_TMPDIR ]] || exit 1
    mkdir "$scratch/ray" && ln -sT "$scratch/ray" "$RAY_TMPDIR/ray" 2>/dev/null
    # A home of Ray's own, with the file that stops its requests to cloud metadata addresses.
    python -c 'import pathlib, sys; from distmark.cluster.privacy import private_home
private_home(pathlib.Path(sys.argv[1]))' "$scratch" || exit 1
    # Ray would count the whole machine's memory, not this job's share.
    local gpus=${SLURM_GPUS_ON_NODE:-0}
    local megabytes=$((${SLURM_MEM_PER_GPU:-0} * gpus))
    if ((megabytes == 0)); then
        megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_ON_NODE))}
    fi
    if ((megabytes > 0)); then
        set -- "$@" --memory=$((megabytes * 700000)) --object-store-memory=$((megabytes * 200000))
    fi
    HOME=$scratch ray start --block --node-ip-address="$(node_address)" \
        --num-cpus="$SLURM_CPUS_ON_NODE" --num-gpus="$gpus" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@" >/dev/null &
    cat >/dev/null
    kill $! && wait
}
export -f node_address ray_node

# The nodes read from this pipe, so they end with this script. `ray stop` would end every Ray of
# this user on the node, by name.
pipe=$(mktemp -u) && mkfifo -m 600 "$pipe" && exec 8<>"$pipe" 9<"$pipe" && rm "$pipe"
trap 'exec 8>&-; wait' EXIT

wait_for_nodes() {
    timeout 300 python - "$address" "$1" <<'PYTHON' || { echo "Ray did not start." >&2 && exit 1; }
import sys, time, ray
while True:
    try:
        ray.init(sys.argv[1], logging_level="ERROR", log_to_driver=False)
        break
    except (ConnectionError, RuntimeError):
        ray.shutdown()
        time.sleep(1)
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(1)
PYTHON
}

if ((SLURM_JOB_NUM_NODES == 1)); then
    export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0  # Holds Ray to loopback.
fi
host=$(node_address)
port=$(python -c 'import socket, sys; print(socket.create_server((sys.argv[1], 0)).getsockname()[1])' "$host")
address=$host:$port

# One step for all nodes: a step on some of them would ask those for all of --gpus.
srun --ntasks="$SLURM_JOB_NUM_NODES" --export=ALL --cpu-bind=none --no-kill --kill-on-bad-exit=0 \
    --wait=0 --quiet bash -c 'ray_node "$@"' ray "$SLURMD_NODENAME" "$address" <&9 8>&- &
wait_for_nodes 1
echo "the head is up" >&8
wait_for_nodes "$SLURM_JOB_NUM_NODES"
distmark run "$job" --out "$out" --address "$address" "$@"
