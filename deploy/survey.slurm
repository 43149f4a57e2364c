#!/usr/bin/env bash
# A survey on one node:  sbatch deploy/survey.slurm MAP --fwhm 7.22arcmin --out RUN
# Submit it again to resume. To spread over nodes, see --cluster slurm in docs/compute.md.
#SBATCH --job-name=psnakes
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@30
set -euo pipefail

exec "${PSNAKES:-psnakes}" run "$@" --workers "${SLURM_CPUS_PER_TASK:-1}"
