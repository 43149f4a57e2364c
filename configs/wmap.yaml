# WMAP's five 9-year bands, smoothed to 1°, searched together for flat-spectrum sources.
# Put the maps, from NASA's LAMBDA archive, in configs/data. At NSIDE 128 the pixel widens the beam
# to 63 arcmin; at NSIDE 512 it is 60.
maps:
  - {path: data/wmap_band_smth_imap_r7_9yr_K_v5.fits, fwhm: 63 arcmin, frequency: 22.7 GHz, frame: galactic}
  - {path: data/wmap_band_smth_imap_r7_9yr_Ka_v5.fits, fwhm: 63 arcmin, frequency: 32.9 GHz, frame: galactic}
  - {path: data/wmap_band_smth_imap_r7_9yr_Q_v5.fits, fwhm: 63 arcmin, frequency: 40.6 GHz, frame: galactic}
  - {path: data/wmap_band_smth_imap_r7_9yr_V_v5.fits, fwhm: 63 arcmin, frequency: 60.5 GHz, frame: galactic}
  - {path: data/wmap_band_smth_imap_r7_9yr_W_v5.fits, fwhm: 63 arcmin, frequency: 93 GHz, frame: galactic}
source:
  spectrum: flat
