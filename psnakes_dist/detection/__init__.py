"""PowellSnakes on one patch of pixels."""
