"""What a source and its background look like: templates, beams, priors and spectra."""
