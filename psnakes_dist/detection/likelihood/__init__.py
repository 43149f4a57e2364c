"""The likelihood of components in one model of the noise, and their errors."""
