"""The background's power spectra, as the matrices that whiten the bands."""
