"""The one registry of the bits in the `flags` column."""

from enum import IntFlag


class Flag(IntFlag):
    """Bits keep their values from release to release."""

    EXTENDED = 1
    BLENDED = 2
    NEAR_EDGE = 4
    NON_GAUSSIAN = 8
    OUTSIDE_PRIOR = 16
    POOR_FIT = 32
    CONTAMINATED = 64
    IN_FLAG_MASK = 128
    MAYBE_PAIR = 256
    MAYBE_EMISSION = 512
    TRANSIENT = 1024


MEANINGS = {
    Flag.EXTENDED: "The evidence prefers a source wider than the beam; flux is its total.",
    Flag.BLENDED: "Another source lies within 2.5 FWHM, and the two were fitted jointly.",
    Flag.NEAR_EDGE: "Masked or missing pixels lie within about 2 FWHM.",
    Flag.NON_GAUSSIAN: "The background here is rough emission, which the probability allows for.",
    Flag.OUTSIDE_PRIOR: "The source is much brighter than the amplitude prior allows.",
    Flag.POOR_FIT: "The model leaves more than noise, so the errors are too small.",
    Flag.CONTAMINATED: "A point source lies on it, or its spectrum is not the one sought.",
    Flag.IN_FLAG_MASK: "It lies where a flag_mask is not above 0.5.",
    Flag.MAYBE_PAIR: "Two close points fit about as well; flux is then their sum.",
    Flag.MAYBE_EMISSION: "It is not noise, but it may be a knot of diffuse emission.",
    Flag.TRANSIENT: "It is seen in some epochs and not in the rest; flux is that of its best one.",
}
