"""Maps from the wind forecast to μ and Σ^½."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from experiments.train_network.hours import Hours

_WIDTH = 32


class Network(eqx.Module):
    """Corrects the static ellipsoid of the training errors, and equals it before training.

    A ``blind`` network does not see the forecast, so it stays a static ellipsoid.
    """

    mlp: eqx.nn.MLP
    # Constants: the mean and Cholesky factor of the errors, the mean and spread of the forecasts.
    statistics: tuple[jax.Array, ...]
    blind: bool

    def __init__(self, training: Hours, seed: int, blind: bool = False) -> None:
        sites = training.errors.shape[1]
        outputs = 2 * sites + sites * (sites - 1) // 2
        mlp = eqx.nn.MLP(sites, outputs, _WIDTH, 2, jnp.tanh, key=jax.random.key(seed))
        self.mlp = eqx.tree_at(
            lambda m: (m.layers[-1].weight, m.layers[-1].bias), mlp, replace_fn=jnp.zeros_like
        )
        errors, forecast = training.errors, training.forecast
        factor = np.linalg.cholesky(np.cov(errors.T))
        statistics = errors.mean(axis=0), factor, forecast.mean(axis=0), forecast.std(axis=0)
        self.statistics = tuple(map(jnp.asarray, statistics))
        self.blind = blind

    def __call__(self, forecast: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, factor, centre, spread = jax.lax.stop_gradient(self.statistics)
        sites = len(mean)
        output = self.mlp(jnp.zeros(sites) if self.blind else (forecast - centre) / spread)
        shift, log_scale, shear = jnp.split(output, [sites, 2 * sites])
        mixing = jnp.eye(sites).at[np.tril_indices(sites, -1)].set(shear)
        return mean + factor @ shift, jnp.exp(log_scale)[:, None] * (factor @ mixing)


@eqx.filter_jit
def predict(network: Network, forecasts: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(network)(forecasts)
