import numpy as np

from lecao.hil.control import filters
from lecao.hil.control.predictor import Predictor


def test_the_compiled_filters_are_the_damped_least_squares_fit():
    frames, delay, modes, random = 60, 2.4, 40, np.random.default_rng(0)
    values = np.cumsum(random.normal(size=(frames, modes)), axis=0) + random.normal(size=(frames, modes))
    predictor, past, means, terms = Predictor(modes), [values[0]] * 10, np.array([values[0]] * 2), []
    products, weight, side = 0, 0, filters.TERMS + 1
    for frame, value in enumerate(values):
        weights = predictor._filters.weights[:, :modes].copy()
        past.append(value)
        means += np.array(filters.MEAN_RATES)[:, None] * (value - means)
        terms.append(np.array([*(past[-1 - lag] for lag in filters.LAGS), *means]) - value)
        np.testing.assert_allclose(
            predictor.predict(value, delay), value + (weights * terms[-1]).sum(axis=0), atol=1e-4
        )
        predictor.learn()
        if frame + 1 > delay + 10:
            sample = np.vstack([terms[-4], 0.4 * value + 0.6 * past[-2] - past[-4]]).T
            products = filters.FORGETTING * products + sample[:, :, None] * sample[:, None]
            weight = filters.FORGETTING * weight + 1
            # The second run of modes has its turn.
            if (frame + 1) % filters.REFITTED_EVERY == 1:
                change = products[:, :1, :1]
                noisy, ridge = (
                    products + filters.CAUTION * change * (np.eye(side) + 1),
                    change * filters.PRIOR_FRAMES / weight**1.5,
                )
                right = noisy[:, :-1, -1:] + ridge * np.array(filters.SMOOTHING)[:, None]
                expected = np.linalg.solve(noisy[:, :-1, :-1] + ridge * np.eye(side - 1), right)[..., 0].T
    np.testing.assert_allclose(
        predictor._filters.weights[:, filters.RUN : modes], expected[:, filters.RUN :], atol=1e-4
    )
