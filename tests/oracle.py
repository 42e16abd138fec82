"""Dense finite elements and dense statistics in plain numpy: independent of dolfinx, PETSc and physmle."""

import itertools
import math

import numpy as np
import scipy.linalg


class P1:
    """Linear elements on simplices of any dimension."""

    def __init__(self, points, cells):
        self.points, self.cells, self.d = points, cells, points.shape[1]
        self._inverse = np.linalg.inv(np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2))
        self.volumes = 1 / np.abs(np.linalg.det(self._inverse)) / math.factorial(self.d)
        self.gradients = self._inverse[:, 1:]
        self.mass = self.assemble(self.volumes[:, None, None] * self.moments(2))
        self.stiffness = self.weighted_stiffness(1)

    def moments(self, order):
        """The means of products of barycentric coordinates."""
        tensor = np.empty((self.d + 1,) * order)
        for index in itertools.product(range(self.d + 1), repeat=order):
            tensor[index] = math.prod(map(math.factorial, np.bincount(index)))
        return tensor * math.factorial(self.d) / math.factorial(self.d + order)

    def assemble(self, local):
        matrix = np.zeros((len(self.points),) * 2)
        np.add.at(matrix, (self.cells[:, :, None], self.cells[:, None, :]), local)
        return matrix

    def weighted_stiffness(self, weights):
        return self.assemble((weights * self.volumes)[:, None, None] * (self.gradients.mT @ self.gradients))

    def squared_mass(self, u):
        """∫ u² φ_i φ_j."""
        return self.assemble(
            np.einsum("c,ijkl,ck,cl->cij", self.volumes, self.moments(4), u[self.cells], u[self.cells])
        )

    def at(self, points):
        weights = np.einsum("pa,cab->pcb", np.column_stack([np.ones(len(points)), points]), self._inverse)
        owner, rows = weights.min(axis=2).argmax(axis=1), np.arange(len(points))
        matrix = np.zeros((len(points), len(self.points)))
        matrix[rows[:, None], self.cells[owner]] = weights[rows, owner]
        return matrix

    def matern(self, length):
        root = self._matern_root(length)
        return root @ root.T

    def _matern_root(self, length):
        inverse, nu = np.linalg.inv(self.mass / length**2 + self.stiffness), 2 - self.d / 2
        scale = (4 * np.pi) ** (self.d / 2) / math.gamma(nu) / length ** (2 * nu)
        return inverse * np.sqrt(scale * self.mass.sum(axis=1))

    def wind(self, points, step, rho, sigma_phi, sigma_chi, length, **_):
        """The map from (phi, chi) to all u then all v, and the covariance of (phi, chi)."""
        return self._wind_map(points, step), np.kron(_pair(rho, sigma_phi, sigma_chi), self.matern(length))

    def wind_covariance(self, points, step, rho, sigma_phi, sigma_chi, length, **_):
        """Differences the root, since differences of the covariance cancel digits at a long length."""
        root = self._wind_map(points, step) @ np.kron(np.eye(2), self._matern_root(length))
        return root @ np.kron(_pair(rho, sigma_phi, sigma_chi), np.eye(len(self.points))) @ root.T

    def _wind_map(self, points, step):
        dx, dy = ((self.at(points + step * e) - self.at(points - step * e)) / (2 * step) for e in np.eye(2))
        return np.block([[-dy, dx], [dx, dy]])


def _pair(rho, first, second):
    return [[first**2, rho * first * second], [rho * first * second, second**2]]


def _density(residual, covariance):
    lower = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(lower, residual, lower=True)
    return -np.log(np.diagonal(lower)).sum() - (white @ white + len(white) * np.log(2 * np.pi)) / 2


def loglik(y, mean, covariance, design=None, reml=False):
    residual = y - mean
    if design is None:
        return _density(residual, covariance)
    solved = np.linalg.solve(covariance, design)
    residual = residual - design @ np.linalg.solve(design.T @ solved, solved.T @ residual)
    value = _density(residual, covariance)
    return value + reml * (design.shape[1] * np.log(2 * np.pi) - np.linalg.slogdet(design.T @ solved)[1]) / 2


def slope(function, values, name):
    step = 1e-5 * (abs(values[name]) or 1)
    ahead, behind = (function(values | {name: values[name] + each}) for each in (step, -step))
    return (ahead - behind) / (2 * step)


def derivatives(y, model, values, names, design=None, reml=False):
    """The score and the expected information, where `model(values)` gives a mean and a covariance."""
    score = [slope(lambda at: loglik(y, *model(at), design, reml), values, name) for name in names]
    precision = projector = np.linalg.inv(model(values)[1])
    if design is not None:
        projector = precision - precision @ design @ np.linalg.solve(
            design.T @ precision @ design, design.T @ precision
        )
    means = np.array([slope(lambda at: model(at)[0] + 0 * y, values, name) for name in names])
    parts = np.array(
        [(projector if reml else precision) @ slope(lambda at: model(at)[1], values, name) for name in names]
    )
    return np.array(score), np.einsum("jab,kba->jk", parts, parts) / 2 + means @ projector @ means.T


def krige(y, covariance, cross, prior, design=None, new_design=None):
    """For data of mean zero. `cross` has one row for each target."""
    if design is None:
        design, new_design = np.zeros((len(y), 0)), np.zeros((len(cross), 0))
    system = np.block([[covariance, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    sides = np.hstack([cross, new_design]).T
    weights = np.linalg.solve(system, sides)
    return weights[: len(y)].T @ y, np.sqrt(prior - np.sum(weights * sides, axis=0))


def score_error(score, exact, fisher):
    gap = np.subtract(score, exact)
    return np.sqrt(gap @ np.linalg.solve(fisher, gap))


def information_error(fisher, exact):
    fisher, exact = np.array(fisher), np.array(exact)
    return np.sqrt(abs(np.trace((exact - fisher) @ (np.linalg.inv(fisher) - np.linalg.inv(exact)))))
