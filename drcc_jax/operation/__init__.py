"""Operating through a year: histories, the policies learned from them, and backtests."""

from drcc_jax.operation.backtesting import Backtest, backtest
from drcc_jax.operation.daily import Schedule, schedule, update_policy
from drcc_jax.operation.features import day_features
from drcc_jax.operation.history import History
from drcc_jax.operation.learning import learn_policy
from drcc_jax.operation.policy import Policy, load_policy

__all__ = [
    "Backtest",
    "History",
    "Policy",
    "Schedule",
    "backtest",
    "day_features",
    "learn_policy",
    "load_policy",
    "schedule",
    "update_policy",
]
