#!/bin/bash
# One job on a Ray cluster that lasts as long as the allocation:
#   sbatch --nodes=4 --cpus-per-task=16 [--gpus-per-node=2] deploy/slurm.sbatch JOB.toml OUT [OPTIONS]
# Activate the environment that holds distmark first. It, the data and OUT must be on a file system
# that all nodes share. OPTIONS go to `distmark run`. After a time limit, submit again to resume.
#SBATCH --job-name=distmark
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
set -euo pipefail

job=${1:?Give the job file and the result folder.}
out=${2:?Give the result folder after the job file.}
shift 2

export RAY_USAGE_STATS_ENABLED=0
export RAY_USAGE_STATS_REPORT_URL=disabled://
export RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
unset RAY_ADDRESS RAY_AUTH_TOKEN_PATH
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
PYTHONUSERBASE=$(python -c 'import site; print(site.getuserbase())')
export RAY_AUTH_TOKEN PYTHONUSERBASE
# Short, since Ray puts sockets in it. Every node makes its own under this name.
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
ray_node() {
    local scratch=$RAY_TMPDIR/$SLURMD_NODENAME
    mkdir -m 700 "$RAY_TMPDIR" 2>/dev/null || [[ -O $RAY_TMPDIR ]] || exit 1
    trap 'rm -rf "$RAY_TMPDIR"' EXIT
    # A home of Ray's own, with the file that stops its requests to cloud metadata addresses.
    python -c 'import pathlib, sys; from distmark.cluster.privacy import private_home
private_home(pathlib.Path(sys.argv[1]))' "$scratch" || exit 1
    # Ray would count the whole machine's memory, not this job's share.
    local megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_ON_NODE))}
    if ((megabytes > 0)); then
        set -- "$@" --memory=$((megabytes * 700000)) --object-store-memory=$((megabytes * 200000))
    fi
    HOME=$scratch ray start --block --node-ip-address="$(node_address)" \
        --num-cpus="$SLURM_CPUS_ON_NODE" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@" >/dev/null &
    cat >/dev/null
    kill $! && wait
}
export -f node_address ray_node

# The nodes read from this pipe, so they end with this script. `ray stop` would end every Ray of
# this user on the node, by name.
pipe=$(mktemp -u) && mkfifo -m 600 "$pipe" && exec 8<>"$pipe" 9<"$pipe" && rm "$pipe"
trap 'exec 8>&-; wait' EXIT

start() {  # start SRUN_OPTIONS... -- RAY_OPTIONS...
    local where=()
    while [[ $1 != -- ]]; do where+=("$1") && shift; done
    shift
    srun "${where[@]}" --export=ALL --quiet bash -c 'ray_node "$@"' ray "$@" <&9 8>&- &
}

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

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others == 0)); then
    export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0  # Holds Ray to loopback.
fi
host=$(node_address)
port=$(python -c 'import socket, sys; print(socket.create_server((sys.argv[1], 0)).getsockname()[1])' "$host")
address=$host:$port

start --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" -- \
    --head --port="$port" --include-dashboard=false
wait_for_nodes 1
if ((others > 0)); then
    start --nodes=$others --ntasks=$others --exclude="$SLURMD_NODENAME" --no-kill \
        --kill-on-bad-exit=0 --wait=0 -- --address="$address"
    wait_for_nodes "$SLURM_JOB_NUM_NODES"
fi
distmark run "$job" --out "$out" --address "$address" "$@"
