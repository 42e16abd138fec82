"""The likelihood of non-Gaussian or censored measurements, as a function of the linear predictor η."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physmle._messages.errors import InputError, NumericalError, argument, listing
from physmle._numerics.arrays import Array
from physmle._observations.censored import Censored
from physmle._observations.families import FAMILIES, Density, Family, Given
from physmle._observations.measurements import Measurements
from physmle._observations.noise import GaussianNoise

# The imaginary step by which the densities are differentiated.
_COMPLEX_STEP = 1e-30
# This is added to each Laplace weight, whose inverse is a variance and must be finite. For a family with a
# scale it is divided by the squared scale first.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class OutputFamily:
    """The family of one value column.

    Attributes:
        name: A key of `FAMILIES`.
        parameters: Maps the family's name for each of its parameters to the model's name for it.
        has_nugget: Whether the column's noise parameter gives an independent normal term that is added to η.
    """

    name: str
    parameters: Mapping[str, str]
    has_nugget: bool

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]


@dataclass(frozen=True, eq=False)
class Responses:
    """The n measured values of a Laplace approximation, each with its family.

    In the methods, `eta` has one linear predictor for each value, and `parameter_values` holds the model's
    parameters by name. They may be complex, for complex-step differentiation. A value's weight is the
    curvature of minus its log-density in η, or a positive substitute, as in iteratively reweighted least
    squares.

    Attributes:
        values: The measured values. A censored one is given by its limit.
        sizes: The exposure of each value, or its trials if it is binomial.
        sides: The censoring of each value: -1 if the truth lies below the limit, 1 if above, 0 if uncensored.
        columns: The index of each value's column, and so of its family in `families`.
        families: The family of each value column.
        noise: Each value's noise. It is the scale of a Gaussian or Student distribution (`Family.has_noise`).
            For the other families it is the nugget.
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
        return all(column.name != "student" for column in self.families)

    @property
    def links(self) -> Array:
        """The name of each value's link."""
        return np.array([column.family.link for column in self.families])[self.columns]

    @property
    def is_gaussian(self) -> bool:
        """Whether all values are normal and none is censored."""
        return all(column.name == "gaussian" for column in self.families) and not self.sides.any()

    @property
    def is_smooth(self) -> bool:
        """Whether each density's curvature changes slowly with η, so that no limit or outlier bends it."""
        return self.has_exact_weights and not self.sides.any()

    @property
    def own_parameters(self) -> list[str]:
        """The names of the parameters that enter the densities directly, and not through η.

        They are the noise parameters that are a distribution's scale, and the families' parameters.
        """
        has_noise = np.array([column.family.has_noise for column in self.families])[self.columns]
        scales = self.noise[has_noise].names
        return [*scales, *(name for column in self.families for name in column.parameters.values())]

    def parts(self, parameter_values: Mapping[str, complex]) -> Iterator[tuple[Array, Family, Given]]:
        """Splits the values into parts that share a column and a side of censoring.

        Yields for each part the indices of its values, their distribution, and its arguments besides η.
        """
        variances = self.noise.variance(parameter_values)
        for index, column in enumerate(self.families):
            parameters = {role: parameter_values[name] for role, name in column.parameters.items()}
            for side in (0, -1, 1):
                members = np.flatnonzero((self.columns == index) & (self.sides == side))
                if len(members):
                    given = Given(self.sizes[members], variances[members], parameters)
                    yield members, Censored(column.family, side) if side else column.family, given

    def density(self, eta: Array, parameter_values: Mapping[str, complex]) -> Density:
        """Returns each value's log-density, without `constants`, and its derivatives in η.

        They are not finite where η overflows.
        """
        terms = np.zeros((4, len(eta)), np.result_type(eta, *parameter_values.values()))
        for members, family, given in self.parts(parameter_values):
            if family.has_noise and not given.variances.real.all():
                raise NumericalError("the Laplace approximation needs a noise above zero")
            with np.errstate(all="ignore"):
                density = family.density(self.values[members], eta[members], given)
            least_weight = _LEAST_WEIGHT / (given.variances if family.has_noise else 1)
            weight = density.weight + least_weight
            terms[:, members] = density.value, density.gradient, density.curvature, weight
        return Density(*terms)

    def constants(self, parameter_values: Mapping[str, complex]) -> Array:
        """Returns the terms of each value's log-density that `density` leaves out. They are free of η."""
        constants = np.zeros(len(self.values), np.result_type(float, *parameter_values.values()))
        for members, family, given in self.parts(parameter_values):
            constants[members] = family.constant(self.values[members], given)
        return constants

    def weight_derivatives(self, eta: Array, parameter_values: Mapping[str, float]) -> Array:
        """Returns the derivative of each value's Laplace weight with respect to its η."""
        return self.density(eta + 1j * _COMPLEX_STEP, parameter_values).weight.imag / _COMPLEX_STEP

    def derivative(self, eta: Array, parameter_values: Mapping[str, float], name: str) -> Density:
        """Differentiates `density`, with its `constants`, by one of `own_parameters`, at a fixed η."""
        stepped = {**parameter_values, name: parameter_values[name] + 1j * _COMPLEX_STEP}
        density = self.density(eta, stepped)
        density = replace(density, value=density.value + self.constants(stepped))
        return Density(*(part.imag / _COMPLEX_STEP for part in vars(density).values()))

    def nuggets(self, parameter_values: Mapping[str, float]) -> Array:
        """Returns the variance of the independent term that is added to each η; zero where there is none."""
        return self.noise.variance(parameter_values) * self._has_nugget

    def nugget_derivatives(self, parameter_values: Mapping[str, float]) -> dict[str, Array]:
        """Returns the derivative of `nuggets` with respect to each noise parameter, by name."""
        derivatives = self.noise.derivatives(parameter_values)
        return {name: derivative * self._has_nugget for name, derivative in derivatives.items()}

    def first_guess(self) -> Array:
        """Returns a finite η that roughly fits each value."""
        guess = np.empty(len(self.values))
        for index, column in enumerate(self.families):
            in_column = self.columns == index
            if in_column.any():
                guess[in_column] = column.family.first_guess(self.values[in_column], self.sizes[in_column])
        return guess

    def separation_signs(self) -> Array:
        """Returns -1 for a value that is likeliest at η = -∞, 1 for one likeliest at ∞, and else 0."""
        signs = np.zeros(len(self.values), int)
        for index, column in enumerate(self.families):
            in_column = self.columns == index
            signs[in_column] = column.family.separation_sign(self.values[in_column], self.sizes[in_column])
        return np.where(self.sides != 0, self.sides, signs)

    def draw(
        self, eta: Array, parameter_values: Mapping[str, float], generator: np.random.Generator
    ) -> Array:
        """Draws new, uncensored measurements. It adds the nugget to η first."""
        eta = eta + np.sqrt(self.nuggets(parameter_values)) * generator.standard_normal(len(eta))
        drawn = np.empty(len(eta))
        for members, family, given in self.parts(parameter_values):
            drawn[members] = family.draw(eta[members], given, generator)
        return drawn

    @property
    def _has_nugget(self) -> Array:
        return np.array([column.has_nugget for column in self.families])[self.columns]


def responses_at(
    data: Measurements,
    rows: Array,
    columns: Array,
    families: Sequence[OutputFamily],
    noise: GaussianNoise,
    values: Array | None = None,
) -> Responses:
    """Builds the responses of the cells (`rows`, `columns`) of a table.

    Without `values`, they are still to be drawn or predicted, and so are zero and uncensored.
    """
    is_binomial = np.array([column.name == "binomial" for column in families])[columns]
    trials = np.ones(len(rows)) if data.trials is None else data.trials[rows]
    exposure = np.ones(len(rows)) if data.exposure is None else data.exposure[rows]
    sides = np.zeros(len(rows), int)
    if values is None:
        values = np.zeros(len(rows))
    elif data.censoring is not None:
        sides = data.censoring[rows, columns]
    has_noise = np.array([column.family.has_noise for column in families])[columns]
    noise = replace(noise, known_variance=np.where(has_noise, noise.known_variance, 0))
    return Responses(values, np.where(is_binomial, trials, exposure), sides, columns, families, noise)


def require_suitable_columns(data: Measurements, families: Sequence[OutputFamily]) -> None:
    """Refuses an exposure, trials or a known noise that no family uses."""
    names = {column.name for column in families}
    if data.trials is not None and "binomial" not in names:
        raise InputError(f"{argument('trials')} needs {argument('family', 'binomial')}")
    if data.exposure is not None and not any(column.family.link == "log" for column in families):
        raise InputError(
            f"{argument('exposure')} needs a family with the log link, such as "
            f"{argument('family', 'poisson')}"
        )
    if data.known_noise is not None and not any(column.family.has_noise for column in families):
        raise InputError(f"{argument('known_noise')} is for the gaussian and student families")


def require_possible_values(responses: Responses, names: Sequence[str], rows: Array) -> None:
    """Refuses a value that its family cannot have, such as a negative count.

    For the message, `names` holds the name of each value column, and `rows` each value's row in the user's
    table.
    """
    for index, (name, column) in enumerate(zip(names, responses.families, strict=True)):
        members = np.flatnonzero(responses.columns == index)
        violations = column.family.support_violations(responses.values[members], responses.sizes[members])
        if responses.sides[members].any():
            violations = {
                reason: is_bad & (responses.sides[members] == 0) for reason, is_bad in violations.items()
            }
            violations |= _impossible_limits(responses[members], column)
        for reason, is_bad in violations.items():
            if is_bad.any():
                advice = f"; see {argument('trials')}" if "trials" in reason else ""
                raise InputError(
                    f"row {listing(rows[members[is_bad]])}: the {column.name} value of {name}, "
                    f"{responses.values[members[is_bad]][0]:g}, {reason}{advice}"
                )


def _impossible_limits(responses: Responses, column: OutputFamily) -> dict[str, Array]:
    """Returns a mask of the limits that no value can lie beyond, or every one does, for each reason."""
    if column.family.link == "identity":
        return {}
    limits = responses.values
    is_below = responses.sides < 0
    is_above = responses.sides > 0
    most = responses.sizes if column.name == "binomial" else np.inf
    is_impossible = (is_below & (limits <= 0)) | (is_above & (limits >= most))
    is_certain = (is_above & (limits < 0)) | (is_below & (limits > most))
    return {
        "is a limit that no value can lie beyond": is_impossible,
        "is a limit that every value lies beyond, so leave the cell empty": is_certain,
    }
