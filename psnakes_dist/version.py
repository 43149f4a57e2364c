"""The versions of the package, and of its detector."""

VERSION = "0.5.0"


# Raised by every change that moves the candidates of a patch. One catalogue has one detector.
DETECTOR = 9
