#!/usr/bin/env bash
# Run imagenet.py on several nodes. A job that is preempted or runs out of time carries on where it stopped. Both
# folders must be on a file system that all nodes share. From the repository, with tracenorm_torch's Python active:
#
#   sbatch scripts/examples/imagenet.slurm IMAGENET WORK [the flags of imagenet.py]
#
#SBATCH --job-name=tracenorm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
: "${1:?give a folder that holds train/ and val/}" "${2:?give a folder for features and results}"

# Two minutes before the limit, go back into the queue. Slurm then sends SIGTERM at once, and both it and torchrun
# kill the processes 30 seconds later by default. The next run keeps the finished shards of features and the finished
# paths of trials. The last fit saves if its passes over the data end in time, and else resumes from an earlier save.
trap 'scontrol requeue "$SLURM_JOB_ID"; wait; exit' USR1

first_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export OMP_NUM_THREADS=$((SLURM_CPUS_PER_TASK / SLURM_GPUS_ON_NODE))

srun --kill-on-bad-exit --cpus-per-task "$SLURM_CPUS_PER_TASK" \
    torchrun --nnodes "$SLURM_NNODES" --nproc-per-node gpu \
    --rdzv-backend c10d --rdzv-id "$SLURM_JOB_ID" --rdzv-endpoint "$first_node:29500" \
    scripts/examples/imagenet.py "$@" &
wait $!  # in the background, so that the trap can run meanwhile
