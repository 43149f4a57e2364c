# The map of point-sources.yaml on a Slurm queue. Add --dry-run to see the job script.
maps:
  - {path: sky/map.fits, fwhm: 57.6 arcmin, frequency: 70 GHz}
cluster:
  spec: slurm
  queue: short
  account: cmb
  walltime: 30 min
  cores: 8
  memory: 8GB
  workers: 32
  interface: ib0
  # prologue: [module load python]
  # directives: [--qos=long]
