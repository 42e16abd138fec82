"""Hamiltonian Monte Carlo for a latent Gaussian vector, by dense algebra. It uses no part of physmle."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

# Takes values of the latent vector as rows. Returns the log-likelihood of each, and its gradients as rows.
LogLikelihood = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_CHAINS = 50
_ADAPTATIONS = 4
_STEPS_TO_ADAPT = 20
_MOST_LEAPS = 25


def posterior_draws(loglik: LogLikelihood, root: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Returns `count` posterior draws of η = root @ u as rows, where u is standard normal a priori."""
    generator = np.random.default_rng(seed)

    def cost(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loglik((root @ white)[None])
        return white @ white / 2 - value[0], white - gradient[0] @ root

    with np.errstate(all="ignore"):
        start = np.zeros(root.shape[1])
        mode = scipy.optimize.minimize(cost, start, jac=True, method="L-BFGS-B").x
        chains = _Chains(loglik, root, np.tile(mode, (_CHAINS, 1)), generator)
        for _ in range(_ADAPTATIONS):
            pilot = np.vstack([chains.advance(adapts=True) for _ in range(_STEPS_TO_ADAPT)])
            # Where the data dominate, the covariance of their gradient is the posterior's precision.
            chains.precondition(np.eye(len(mode)) + np.cov((loglik(pilot @ root.T)[1] @ root).T))
        for _ in range(_STEPS_TO_ADAPT):
            chains.advance(adapts=True)
        return np.vstack([chains.advance(adapts=False) for _ in range(count // _CHAINS)]) @ root.T


class _Chains:
    """Several chains, which start at the rows of `white`, and share a step size and a mass matrix."""

    def __init__(
        self, loglik: LogLikelihood, root: np.ndarray, white: np.ndarray, generator: np.random.Generator
    ) -> None:
        self._loglik = loglik
        self._root = root
        self._position = white
        self._generator = generator
        self._step = 0.003
        self._scaling = np.eye(white.shape[1])
        self.precondition(self._scaling)

    def precondition(self, precision: np.ndarray) -> None:
        """Moves to coordinates in which a normal distribution with this precision is standard."""
        factor = np.linalg.cholesky(precision)
        self._position = self._position @ self._scaling @ factor
        self._scaling = np.linalg.inv(factor)
        self._scaled_root = self._scaling @ self._root.T
        self._prior_precision = self._scaling @ self._scaling.T

    def advance(self, adapts: bool) -> np.ndarray:
        """Makes one proposal for each chain, and returns their states."""
        generator = self._generator
        step = self._step * generator.uniform(0.7, 1.3)
        position = self._position
        momentum = generator.standard_normal(position.shape)
        height, gradient = self._log_posterior(position)
        energy = (momentum**2).sum(axis=1) / 2 - height
        for _ in range(min(int(1.6 / step) + 1, _MOST_LEAPS)):
            momentum = momentum + step / 2 * gradient
            position = position + step * momentum
            height, gradient = self._log_posterior(position)
            momentum = momentum + step / 2 * gradient
        gain = energy - (momentum**2).sum(axis=1) / 2 + height
        is_accepted = np.log(generator.random(len(gain))) < gain
        self._position = np.where(is_accepted[:, None], position, self._position)
        if adapts:
            self._step *= np.exp(1.5 * (is_accepted.mean() - 0.75))
        return self._position @ self._scaling

    def _log_posterior(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self._loglik(position @ self._scaled_root)
        pull = position @ self._prior_precision
        return value - (position * pull).sum(axis=1) / 2, gradient @ self._scaled_root.T - pull
