"""How far real data depart from any template: the one record of those errors."""

from typing import NamedTuple


class Systematics(NamedTuple):
    """Each is a share of a source's own signal, and counts as noise in proportion to its S/N."""

    shape: float = 0.003  # what no beam is known well enough to show, when shapes are compared
    fit: float = 0.01  # what a good fit may leave on the source itself
    beam: float = 0.02  # of a filtered point's profile: what its subtraction leaves around it
    profile: float = 0.15  # the same, for light of any other shape
    centre: float = 0.1  # of a cluster's profile: how far its centre may depart from the template
    modes: float = 0.06  # of the beam's peak, in each mode; more is safer, and costs more S/N
    spectrum: float = 0.02  # the calibration of one band against another
    size: float = 0.1  # of a point's variance: an axis that is no wider may be the beam's error
    flux: float = 0.0  # of any flux in one band: what its learnt beam leaves uncertain


SYSTEMATICS = Systematics()
