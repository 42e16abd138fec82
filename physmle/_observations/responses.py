"""Measurements that are not Gaussian, or are censored, as functions of the linear predictor η."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from physmle._arrays import Array
from physmle._errors import InputError, NumericalError, argument, listing
from physmle._observations.families import FAMILIES, Censored, Density, Family, Given
from physmle._observations.measurements import Measurements
from physmle._observations.noise import GaussianNoise

_STEP = 1e-30
# A weight is kept above this share of its usual size, since its inverse is a variance.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class OutputFamily:
    """The family of one value column.

    Attributes:
        name: A key of `FAMILIES`.
        parameters: The model's name for each of the family's parameters.
        has_nugget: The column's noise is an independent term on the link's scale.
    """

    name: str
    parameters: Mapping[str, str]
    has_nugget: bool

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]


@dataclass(frozen=True, eq=False)
class Responses:
    """n values with their families.

    Attributes:
        values: As measured; for a censored one, its limit.
        sizes: The exposure, or the trials, of each.
        sides: -1 for a value below its limit, 1 for one above, and else 0.
        columns: The index of each one's family in `families`.
        families: Of the value columns.
        noise: The scale of a family that has one, and else the nugget.
    """

    values: Array
    sizes: Array
    sides: Array
    columns: Array
    families: Sequence[OutputFamily]
    noise: GaussianNoise

    def __getitem__(self, index: Array) -> "Responses":
        arrays = {
            name: getattr(self, name)[index] for name in ("values", "sizes", "sides", "columns", "noise")
        }
        return replace(self, **arrays)

    @property
    def has_exact_weights(self) -> bool:
        """Whether the weights of the Laplace approximation are the curvatures themselves."""
        return all(own.name != "student" for own in self.families)

    @property
    def own_parameters(self) -> list[str]:
        """Those that the densities depend on."""
        has_noise = np.array([own.family.has_noise for own in self.families])[self.columns]
        scales = self.noise[has_noise].names
        return [*scales, *(name for own in self.families for name in own.parameters.values())]

    def parts(self, values: Mapping[str, complex]) -> Iterator[tuple[Array, Family, Given]]:
        """The measurements of each distribution, and what is given of it at some parameter values."""
        variances = self.noise.variance(values)
        for column, own in enumerate(self.families):
            parameters = {role: values[name] for role, name in own.parameters.items()}
            for side in (0, -1, 1):
                members = np.flatnonzero((self.columns == column) & (self.sides == side))
                if len(members):
                    given = Given(self.sizes[members], variances[members], parameters)
                    yield members, Censored(side) if side else own.family, given

    def density(self, eta: Array, values: Mapping[str, complex]) -> Density:
        """Its value leaves out `constants`. It is not finite where η overflows."""
        found = np.zeros((4, len(eta)), np.result_type(eta, *values.values()))
        for members, family, given in self.parts(values):
            if family.has_noise and not given.variances.real.all():
                raise NumericalError("the Laplace approximation needs a noise above zero")
            with np.errstate(all="ignore"):
                own = family.density(self.values[members], eta[members], given)
            least = _LEAST_WEIGHT / (given.variances if family.has_noise else 1)
            found[:, members] = own.value, own.gradient, own.curvature, own.weight + least
        return Density(*found)

    def constants(self, values: Mapping[str, complex]) -> Array:
        found = np.zeros(len(self.values), np.result_type(float, *values.values()))
        for members, family, given in self.parts(values):
            found[members] = family.constant(self.values[members], given)
        return found

    def weight_derivatives(self, eta: Array, values: Mapping[str, float]) -> Array:
        """The derivatives of the weights in η."""
        return self.density(eta + 1j * _STEP, values).weight.imag / _STEP

    def derivative(self, eta: Array, values: Mapping[str, float], name: str) -> Density:
        """Of the whole density along one of `own_parameters`, at a fixed η."""
        stepped = {**values, name: values[name] + 1j * _STEP}
        found = self.density(eta, stepped)
        found = replace(found, value=found.value + self.constants(stepped))
        return Density(*(part.imag / _STEP for part in vars(found).values()))

    def nuggets(self, values: Mapping[str, float]) -> Array:
        """The variances of the independent terms on the link's scale."""
        return self.noise.variance(values) * self._has_nugget

    def nugget_derivatives(self, values: Mapping[str, float]) -> dict[str, Array]:
        return {name: own * self._has_nugget for name, own in self.noise.derivatives(values).items()}

    def first_guess(self) -> Array:
        """A finite η for each."""
        guess = np.empty(len(self.values))
        for column, own in enumerate(self.families):
            if (is_own := self.columns == column).any():
                guess[is_own] = own.family.first_guess(self.values[is_own], self.sizes[is_own])
        return guess

    def extremes(self) -> Array:
        """As `Family.separation_sign`, with the censored values."""
        sides = self.sides.copy()
        for column, own in enumerate(self.families):
            is_own = self.columns == column
            sides[is_own] += own.family.separation_sign(self.values[is_own], self.sizes[is_own])
        return sides

    def draw(self, eta: Array, values: Mapping[str, float], generator: np.random.Generator) -> Array:
        """New measurements, for an η without its nugget. They are not censored."""
        eta = eta + np.sqrt(self.nuggets(values)) * generator.standard_normal(len(eta))
        drawn = np.empty(len(eta))
        for members, family, given in self.parts(values):
            drawn[members] = family.draw(eta[members], given, generator)
        return drawn

    @property
    def _has_nugget(self) -> Array:
        return np.array([own.has_nugget for own in self.families])[self.columns]


def responses_at(
    data: Measurements,
    rows: Array,
    columns: Array,
    families: Sequence[OutputFamily],
    noise: GaussianNoise,
    values: Array | None = None,
) -> Responses:
    """Those of some cells of a table. Without `values` they are still to be drawn or predicted."""
    is_binomial = np.array([own.name == "binomial" for own in families])[columns]
    trials, exposure = (
        np.ones(len(rows)) if own is None else own[rows] for own in (data.trials, data.exposure)
    )
    sides = (
        np.zeros(len(rows), int)
        if data.censoring is None or values is None
        else data.censoring[rows, columns]
    )
    values = np.zeros(len(rows)) if values is None else values
    return Responses(values, np.where(is_binomial, trials, exposure), sides, columns, families, noise)


def require_suitable_columns(data: Measurements, families: Sequence[OutputFamily]) -> None:
    """Refuses an exposure or trials that no family uses, and a known noise or censoring that one cannot."""
    names = {own.name for own in families}
    if data.trials is not None and "binomial" not in names:
        raise InputError(f"{argument('trials')} needs {argument('family', 'binomial')}")
    if data.exposure is not None and not any(own.family.link == "log" for own in families):
        raise InputError(
            f"{argument('exposure')} needs a family with the log link, such as "
            f"{argument('family', 'poisson')}"
        )
    if data.known_noise is not None and not all(own.family.has_noise for own in families):
        raise InputError(f"{argument('known_noise')} is for the gaussian and student families")
    for column, own in enumerate(families):
        if data.censoring is not None and own.name != "gaussian" and data.censoring[:, column].any():
            raise InputError(
                f"row {listing(data.rows[data.censoring[:, column] != 0])}: the value is censored, "
                f"which needs the gaussian family; see {argument('transform')}"
            )


def require_possible_values(responses: Responses, names: Sequence[str], rows: Array) -> None:
    """`names` has those of the value columns, and `rows` each value's row in the user's table."""
    for column, (name, own) in enumerate(zip(names, responses.families, strict=True)):
        members = np.flatnonzero(responses.columns == column)
        for reason, is_bad in own.family.support_violations(
            responses.values[members], responses.sizes[members]
        ).items():
            if is_bad.any():
                advice = f"; see {argument('trials')}" if "trials" in reason else ""
                raise InputError(
                    f"row {listing(rows[members[is_bad]])}: the {own.name} value of {name}, "
                    f"{responses.values[members[is_bad]][0]:g}, {reason}{advice}"
                )


def require_finite_coefficients(
    responses: Responses, design: Array, terms: Sequence[str], names: Sequence[str]
) -> None:
    """Refuses data whose likelihood rises without end as a coefficient does :cite:p:`albert`."""
    sides = responses.extremes()
    for column, name in enumerate(names):
        own = sides[responses.columns == column]
        if len(own) and abs(own.sum()) == len(own):
            kind = "zero" if own[0] < 0 else "equal to its trials"
            if responses.sides[responses.columns == column].all():
                kind = "censored"
            raise InputError(f"every value of {name} is {kind}, so there is nothing to fit")
    inner = design[sides == 0]
    if design.shape[1] < 2 or (len(inner) and np.linalg.matrix_rank(inner) == design.shape[1]):
        return
    signed = np.unique(sides[sides != 0, None] * design[sides != 0], axis=0)
    inner = np.linalg.qr(inner, mode="r")
    found = scipy.optimize.linprog(
        -signed.sum(axis=0), -signed, np.zeros(len(signed)), inner, np.zeros(len(inner)), bounds=(-1, 1)
    )
    if found.success and -found.fun > 1e-5:
        culprits = [term for term, share in zip(terms, found.x, strict=True) if abs(share) > 1e-6]
        named = [term for term in culprits if not term.endswith("constant")] or culprits
        raise InputError(
            f"the regression separates the data completely: by {listing(named)}, some zeros, full counts or "
            "censored values are predicted without error, so a coefficient has no finite estimate. Leave out "
            "that term, or merge its levels"
        )
