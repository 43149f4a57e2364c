# A map and its beam are all that a run needs. Paths are relative to this file.
#   psnakes simulate sky --out configs/sky --nside 256
#   psnakes run --config configs/point-sources.yaml --out run
maps:
  - {path: sky/map.fits, fwhm: 57.6 arcmin, frequency: 70 GHz}
output:
  formats: [csv, ds9]
  maps: [residual]
