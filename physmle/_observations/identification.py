"""Finds the coefficients of a regression that the data cannot determine, or that rest on names."""

from collections.abc import Iterator

import numpy as np
import scipy.optimize

from physmle._messages.errors import InputError, argument, listing
from physmle._messages.notices import Code, Notice
from physmle._numerics.arrays import Array
from physmle._observations.model import ObservationModel


def require_finite_coefficients(observations: ObservationModel) -> None:
    """Refuses separated data, whose likelihood keeps rising as a coefficient grows :cite:p:`albert`."""
    responses = observations.responses
    if responses is None:
        return
    signs = responses.separation_signs()

    def shared_extreme(members: Array) -> str | None:
        """Returns what all values in a mask are, if they are all likeliest at the same infinity."""
        if not members.any() or abs(signs[members].sum()) < members.sum():
            return None
        if responses.sides[members].all():
            return "censored"
        return "zero" if signs[members][0] < 0 else "equal to its trials"

    names = observations.measurements.schema.values
    for column, name in enumerate(names):
        if kind := shared_extreme(observations.columns == column):
            raise InputError(f"every value of {name} is {kind}, so there is nothing to fit")
    change = _separating_change(observations.design, signs)
    if change is None:
        return
    findings = [
        f"every value of {name} with {level} is {kind}"
        for column, name in enumerate(names)
        for level, has_level in _levels(observations)
        if (kind := shared_extreme(has_level & (observations.columns == column)))
    ]
    if findings:
        raise InputError(
            f"the regression separates the data completely: {listing(findings, 10)}, so a coefficient has no "
            "finite estimate. Merge that level with another, or leave out its rows"
        )
    raise InputError(
        f"the regression separates the data completely: by {listing(_covariates_in(observations, change))}, "
        "some zeros, full counts or censored values are predicted without error, so a coefficient has no "
        "finite estimate. Leave out that term, or merge its levels"
    )


def undetermined_without(observations: ObservationModel, is_held_out: Array) -> tuple[Array, list[str]]:
    """Finds the held-out observations whose regression the others do not determine.

    Returns a mask of them among all observations, and the covariates at fault.
    """
    design = observations.design
    training = design[~is_held_out]
    eigenvalues, vectors = np.linalg.eigh(training.T @ training / len(design))
    unseen = vectors[:, eigenvalues < 1e-12]  # the changes of the coefficients that only held-out rows feel
    is_undetermined = is_held_out & (np.linalg.norm(design @ unseen, axis=1) > 1e-3)
    return is_undetermined, [name for change in unseen.T for name in _covariates_in(observations, change)]


def baseline_notices(observations: ObservationModel) -> list[Notice]:
    """Warns of each factor whose first level has no offset, and no constant that stands in for one."""
    schema = observations.measurements.schema
    footprints = observations.footprints
    constants = np.ones(1) if footprints is None else footprints.moments(observations.sites)[:, 0]
    is_uniform = constants.all() and np.allclose(constants, constants[0], atol=0)
    notices = []
    for name, levels in schema.levels.items():
        if observations.mean == "none":
            remedy = f"{argument('mean', 'constant')} frees it"
        elif not is_uniform and name not in schema.rasters:
            remedy = "the constant is an integral or a difference here, and cannot stand in for it"
        else:
            continue
        text = (
            f"{name}={levels[0]} has an offset of zero, so the fit depends on which level is first; {remedy}"
        )
        notices.append(Notice(Code.REGRESSION, text))
    return notices


def _separating_change(design: Array, signs: Array) -> Array | None:
    """Returns a change of the coefficients along which the likelihood rises for ever, or None.

    It leaves η as it is at the values with a finite best η (the interior rows), and moves it only towards the
    favoured infinity at the others.
    """
    interior_rows = design[signs == 0]
    if not design.size or (
        len(interior_rows) and np.linalg.matrix_rank(interior_rows, rtol=1e-9) == design.shape[1]
    ):
        return None
    signed_rows = np.unique(signs[signs != 0, None] * design[signs != 0], axis=0)
    interior_rows = np.linalg.qr(interior_rows, mode="r")
    separation = scipy.optimize.linprog(
        -signed_rows.sum(axis=0),
        -signed_rows,
        np.zeros(len(signed_rows)),
        interior_rows,
        np.zeros(len(interior_rows)),
        bounds=(-1, 1),
    )
    return separation.x if separation.success and -separation.fun > 1e-5 else None


def _levels(observations: ObservationModel) -> Iterator[tuple[str, Array]]:
    """Yields the name of each level of each factor, the baseline too, with a mask of its observations."""
    data = observations.measurements
    footprints = data.plane_footprints
    position = 0
    for name in data.schema.covariates:
        levels = data.schema.levels.get(name)
        width = len(levels) - 1 if levels else 1
        indicators = data.covariates[observations.rows, position : position + width]
        position += width
        if levels:
            total = np.ones(1)
            if footprints is not None and name in data.schema.rasters:
                total = footprints[observations.rows].moments(observations.sites)[:, 0]
            has_baseline = ~np.isclose(indicators.sum(axis=1), total, atol=0)
            for level, has_level in zip(levels, [has_baseline, *(indicators.T != 0)], strict=True):
                yield f"{name}={level}", has_level


def _covariates_in(observations: ObservationModel, change: Array) -> list[str]:
    """Returns the terms that take part in a change of the design's coefficients, with a factor named once."""
    regression = observations.regression
    sizes = np.linalg.norm(np.linalg.inv(regression.to_user), axis=0)
    shares = np.abs(regression.to_user @ change) * sizes
    schema = observations.measurements.schema
    factors = {f"{name}={level}": name for name, levels in schema.levels.items() for level in levels}
    terms = [
        factors.get(term, term)
        for term, share in zip(regression.terms, shares, strict=True)
        if share > 1e-6 * shares.max()
    ]
    return list(dict.fromkeys([term for term in terms if term != "constant"] or terms))
