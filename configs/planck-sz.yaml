# SZ clusters in Planck's six high-frequency bands. Put the maps, from the Planck Legacy Archive,
# in configs/data. Point sources are found and subtracted first; that is the default for sz.
maps:
  - {path: data/HFI_SkyMap_100_2048_R3.01_full.fits, fwhm: 9.66 arcmin, frequency: 100 GHz}
  - {path: data/HFI_SkyMap_143_2048_R3.01_full.fits, fwhm: 7.22 arcmin, frequency: 143 GHz}
  - {path: data/HFI_SkyMap_217_2048_R3.01_full.fits, fwhm: 4.90 arcmin, frequency: 217 GHz}
  - {path: data/HFI_SkyMap_353_2048_R3.01_full.fits, fwhm: 4.92 arcmin, frequency: 353 GHz}
  - {path: data/HFI_SkyMap_545_2048_R3.01_full.fits, fwhm: 4.67 arcmin, frequency: 545 GHz}
  - {path: data/HFI_SkyMap_857_2048_R3.01_full.fits, fwhm: 4.22 arcmin, frequency: 857 GHz}
source:
  template: gnfw
  spectrum: sz
  radius: {prior: power_law, slope: 1, lower: 1 arcmin, upper: 30 arcmin}
