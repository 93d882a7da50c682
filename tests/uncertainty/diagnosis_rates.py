"""How often ``diagnose`` raises each alarm on known laws.

python -m tests.uncertainty.diagnosis_rates
"""

import numpy as np
from scipy.special import ndtr

from drcc_jax.uncertainty import diagnose, synthetic_errors


def _synthetic(kind):
    return lambda random, shape: synthetic_errors(
        shape[0], kind=kind, seed=int(random.integers(2**31)), std=2**0.5
    )


def _one_fault(random, shape):
    errors = random.normal(size=shape)
    errors[random.integers(shape[0]), 0] = 8
    return errors


LOG_CONCAVE = {
    "Gaussian": _synthetic("gaussian"),
    "uniform": lambda random, shape: random.random(shape),
    "Laplace": lambda random, shape: random.laplace(size=shape),
    "exponential, rounded": lambda random, shape: np.floor(random.exponential(5, shape)),
    "Gaussian, autoregressive": _synthetic("autoregressive"),
    "uniform, autoregressive": lambda *draw: ndtr(_synthetic("autoregressive")(*draw)),
    "Gaussian, one 8σ fault": _one_fault,
}
NOT_LOG_CONCAVE = {
    "two modes 3σ apart": lambda random, shape: (
        random.normal(size=shape) + 3 * random.integers(2, size=shape)
    ),
    "sharp peak": lambda random, shape: (
        random.normal(size=shape) * np.where(random.random(shape) < 0.3, 0.1, 1)
    ),
    "log-normal": lambda random, shape: random.lognormal(size=shape),
    "Student's t, 3 degrees": lambda random, shape: random.standard_t(3, shape),
    "Student's t, 4 degrees": _synthetic("heavy_tailed"),
}
LAWS = LOG_CONCAVE | NOT_LOG_CONCAVE


def alarm_rates(law, rows, runs):
    """The share of samples called not log-concave, with outliers, and autocorrelated."""
    random = np.random.default_rng(0)
    results = [diagnose(LAWS[law](random, (rows, 2))) for _ in range(runs)]
    alarms = [(r.log_concave is False, bool(r.outlier_rows), r.autocorrelated) for r in results]
    return np.mean(alarms, axis=0)


if __name__ == "__main__":
    print("| law | not log-concave | outliers | autocorrelated |")
    for name in LAWS:
        rates = np.array([alarm_rates(name, rows, 200) for rows in (500, 5000)]).T
        print(f"| {name} |", *(f"{100 * few:g} / {100 * many:g} |" for few, many in rates))
