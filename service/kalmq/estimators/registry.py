"""The estimators, by the names that a configuration gives them."""

from kalmq.estimators.iterated import extended
from kalmq.estimators.particle import particle
from kalmq.estimators.unscented import unscented

ESTIMATORS = {"ekf": extended, "ukf": unscented, "particle": particle}
