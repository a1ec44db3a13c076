"""The same constant-velocity filter in Stone Soup."""

from datetime import UTC, datetime

import numpy as np
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from tests.benchmarks.speed.rivals.filters import NOISE, PRIOR_STD, STD


def fuse(rows):
    """Each device's final x, y, vx, vy, from rows of (device, time, x, y)."""
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(NOISE**2)] * 2))
    updater, states = KalmanUpdater(LinearGaussian(4, (0, 2), STD**2 * np.eye(2))), {}
    for device, time, x, y in rows:
        moment = datetime.fromtimestamp(time, UTC)
        state = states.get(device) or GaussianState(np.zeros(4), PRIOR_STD**2 * np.eye(4), moment)
        hypothesis = SingleHypothesis(predictor.predict(state, timestamp=moment), Detection([x, y], moment))
        states[device] = updater.update(hypothesis)
    return {device: np.asarray(state.state_vector).ravel()[[0, 2, 1, 3]] for device, state in states.items()}
