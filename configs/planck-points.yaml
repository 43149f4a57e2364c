# Point sources at 143 GHz. Put the map and its b_ell, from the Planck Legacy Archive, in configs/data.
maps:
  - path: data/HFI_SkyMap_143_2048_R3.01_full.fits
    beam: data/Bl_T_R3.01_fullsky_143x143.fits
    pixel_window: true
    frequency: 143 GHz
output:
  purity: 0.95
