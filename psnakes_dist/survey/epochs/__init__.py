"""One patch of a run of epochs: their mean, what each has beside that, and the light curves."""
