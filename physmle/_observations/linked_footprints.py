"""Measurements over lines, areas and periods under a link, whose mean is the integral of the response.

A count over a district has the mean Σ w exp(η), summed over the points of a quadrature with the weights w. A
share has the mean Σ w expit(η). The link of that mean is the row's own linear predictor. It is not linear in
the η at the points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.special

from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.footprints import MEASURES, Footprints
from physmle._observations.linear_map import LinearMap, ReplicateGroup
from physmle._observations.sites import Sites


@dataclass(frozen=True)
class LinkedQuadrature:
    """Gives the linear predictors of n rows from those at q points. Each row has its own run of points.

    Attributes:
        counts: The number of points in each row.
        weights: The weight of each point.
        links: The name of each row's link. Under `identity` a row is just the weighted sum.
    """

    counts: Array
    weights: Array
    links: Array

    @cached_property
    def owners(self) -> Array:
        """The row of each point."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def is_linked(self) -> Array:
        """Whether the row of each point has a link."""
        return (self.links != "identity")[self.owners]

    def predictors(self, at_points: Array) -> Array:
        """Returns the rows' predictors, shape (n, m), for a block of them at the points, shape (q, m)."""
        means, complements = self._log_terms(at_points)
        linked = self._log_sums(means)
        if (is_logit := self.links == "logit").any():
            linked[is_logit] -= self._log_sums(complements)[is_logit]
        return np.where(
            self.links[:, None] == "identity", self.sums(self.weights[:, None] * at_points), linked
        )

    def slopes(self, at_points: Array) -> Array:
        """Returns the derivative of a row's predictor in that of each of its points, for one vector."""
        mean_shares, complement_shares = self._shares(at_points)
        probabilities = self._probabilities(at_points)
        slopes = mean_shares * (1 - probabilities) + complement_shares * probabilities
        return np.where(self.is_linked, slopes, self.weights)

    def intercepts(self, slopes: Array, at_points: Array) -> Array:
        """Returns the rows' predictors less their linear part with these slopes, for a block."""
        return self.predictors(at_points) - self.sums(slopes[:, None] * at_points)

    def slope_changes(self, at_points: Array, changes: Array) -> Array:
        """Returns the derivative of `slopes` along some changes of the predictors at the points."""
        mean_shares, complement_shares = self._shares(at_points)
        probabilities = self._probabilities(at_points)
        of_rows = self.sums((mean_shares * (1 - probabilities) - complement_shares * probabilities) * changes)
        relative = (1 - 2 * probabilities) * changes - of_rows[self.owners]
        return self.is_linked * self.slopes(at_points) * relative

    def sums(self, at_points: Array) -> Array:
        """Adds up the values at each row's points."""
        return np.add.reduceat(at_points, self._starts, axis=0)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def _is_logit(self) -> Array:
        return (self.links == "logit")[self.owners]

    def _probabilities(self, at_points: Array) -> Array:
        """Returns expit(η) under the logit link, and zero under the log link, which is its limit."""
        return self._is_logit * scipy.special.expit(at_points)

    def _log_terms(self, at_points: Array) -> tuple[Array, Array]:
        """Returns the logarithms of a block's terms in the rows' means, and in one less those means."""
        complements = np.log(np.abs(self.weights) + np.finfo(float).tiny)[:, None]
        if self._is_logit.any():
            complements = complements + self._is_logit[:, None] * scipy.special.log_expit(-at_points)
        return complements + at_points, complements

    def _shares(self, at_points: Array) -> list[Array]:
        """Returns each point's share of its row's mean, and of one less that mean."""
        terms = self._log_terms(at_points[:, None])
        return [np.exp(logs - self._log_sums(logs)[self.owners])[:, 0] for logs in terms]

    def _log_sums(self, logs: Array) -> Array:
        largest = np.maximum.reduceat(logs, self._starts, axis=0)
        return largest + np.log(self.sums(np.exp(logs - largest[self.owners])))


@dataclass(frozen=True)
class LinkedPoints:
    """The q points of the quadratures of all n observations, where some of those have a link.

    Attributes:
        quadrature: How they make up the observations.
        sites: The index of each point among the model's sites.
        design: The regression's design at the points, shape (q, p). It is zero for a row without a link.
        unlinked_design: The design of the rows without a link, and zero for the others; shape (n, p).
        groups: The observations' replicates, one to a group.
    """

    quadrature: LinkedQuadrature
    sites: Array
    design: Array
    unlinked_design: Array
    groups: list[ReplicateGroup]

    @cached_property
    def group_numbers(self) -> Array:
        """The index in `groups` of each point's replicate."""
        numbers = np.empty(len(self.unlinked_design), int)
        for number, group in enumerate(self.groups):
            numbers[group.members] = number
        return numbers[self.quadrature.owners]

    def linear_map(self, slopes: Array) -> LinearMap:
        """Returns the observation operator and the design that give the points these weights."""
        row_starts = np.append(0, np.cumsum(self.quadrature.counts))
        shape = (len(self.unlinked_design), self._site_count)
        matrix = scipy.sparse.csr_array((slopes, self.sites, row_starts), shape)
        groups = [replace(group, operator=matrix[group.members[:, 0]]) for group in self.groups]
        return LinearMap(groups, self.unlinked_design + self.quadrature.sums(slopes[:, None] * self.design))

    def to_sites(self, at_points: Array) -> Array:
        """Adds up a vector at the points into one at the model's sites, with a column for each replicate."""
        shape = (self._site_count, len(self.groups))
        return scipy.sparse.coo_array((at_points, (self.sites, self.group_numbers)), shape).toarray()

    def from_sites(self, at_sites: Array) -> Array:
        """Picks each point's value from its replicate's column. It is the transpose of `to_sites`."""
        return at_sites[self.sites, self.group_numbers]

    @property
    def _site_count(self) -> int:
        operator = self.groups[0].operator
        assert operator is not None
        return operator.shape[1]


def is_extended_under_a_link(footprints: Footprints | None, links: Array, rows: Array) -> Array:
    """Returns a mask of the measurements that cover a line, an area or a period, and have a link.

    `links` has the name of each one's link, and `rows` its row in the user's table.

    Raises:
        InputError: If such a measurement cannot have its measure of the response as its mean.
    """
    if footprints is None:
        return np.zeros(len(links), bool)
    is_extended = (links != "identity") & ((footprints.dimensions > 0) | ~np.isnan(footprints.until))
    if (is_bad := is_extended & (footprints.measures == MEASURES.index("difference"))).any():
        raise InputError(
            f"row {listing(np.unique(rows[is_bad]))}: a difference may be negative, so it cannot be the mean "
            f"of a {argument('family')} with the {links[is_bad][0]} link"
        )
    if (
        is_bad := is_extended & (links == "logit") & (footprints.measures == MEASURES.index("integral"))
    ).any():
        raise InputError(
            f"row {listing(np.unique(rows[is_bad]))}: an integral of probabilities is no probability, so it "
            f"cannot be the mean of a binomial value; use {argument('measure', 'average')}"
        )
    return is_extended


def as_averages(footprints: Footprints, sites: Sites, outputs: Sequence[str]) -> tuple[Footprints, Array]:
    """Turns the integrals of some outputs into averages.

    Returns the footprints, and what each row's average must be multiplied by: its length, area or duration.
    """
    is_integral = np.isin(sites.outputs, outputs) & (footprints.measures == MEASURES.index("integral"))
    measures = np.where(is_integral, MEASURES.index("average"), footprints.measures)
    return replace(footprints, measures=measures), np.where(is_integral, footprints.moments(sites)[:, 0], 1.0)
