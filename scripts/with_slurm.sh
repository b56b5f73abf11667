#!/usr/bin/env bash
# Runs a command beside a throwaway one-node Slurm cluster. The cluster gets network and process
# namespaces of its own, so it listens on loopback alone and ends with the command.
set -euo pipefail
PATH="$PATH:/usr/sbin"
for tool in slurmctld slurmd sbatch munged ip; do
  if ! command -v "$tool" >/dev/null; then
    echo "$tool is missing: apt-get install slurmctld slurmd slurm-client munge iproute2" >&2
    exit 1
  fi
done
if [ "$(id -u)" != 0 ]; then
  echo "slurmd needs root." >&2
  exit 1
fi
if [ $$ != 1 ]; then
  exec unshare --net --uts --pid --fork --mount-proc "$0" "$@"
fi
hostname localhost
ip link set lo up
# Slurm looks hosts up with AI_ADDRCONFIG, which finds nothing if 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
mkdir "$work/state" "$work/spool"
(umask 077 && head -c 128 /dev/urandom >"$work/munge.key")
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
  --pid-file="$work/munge.pid" --log-file="$work/munge.log" --seed-file="$work/munge.seed"
export SLURM_CONF="$work/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=rexjax
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 State=UNKNOWN
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
slurmctld
slurmd
for _ in $(seq 30); do
  if [ "$(sinfo --noheader --format=%t 2>/dev/null)" = idle ]; then
    "$@"
    exit
  fi
  sleep 1
done
echo "Slurm did not start:" >&2
tail "$work"/slurm*.log >&2
exit 1
