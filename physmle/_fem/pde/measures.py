"""Fixes where and with which quadrature the integrals of a form are taken."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from physmle._arrays import Array
from physmle._fem import compat
from physmle._fem.domain import Domain
from physmle._fem.tags import Tag


def with_fixed_measures(form: ufl.Form, domain: Domain) -> ufl.Form:
    """Pins each integral's quadrature, and resolves its tags.

    Left to FFCx, a derived form could get another rule than F, and would not be its derivative.
    """
    ids: dict[str, dict[tuple[Tag, ...], int]] = {}
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        where = integral.subdomain_id()
        degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        metadata.setdefault("quadrature_degree", int(np.max(degree)) + (0 if domain.is_affine else 2))
        if isinstance(tags := integral.subdomain_data(), TagSet) or (tags is None and where != "everywhere"):
            chosen = tags.tags if tags else tuple(np.atleast_1d(where).tolist())
            known = ids.setdefault(integral.integral_type(), {})
            where = known.setdefault(chosen, len(known) + 1)
            tags = None
        integrals.append((integral, metadata, where, tags))
    # Explicit lists of entities, unlike MeshTags, let tagged parts overlap.
    data = {
        kind: [(number, _entities(domain, kind, tags)) for tags, number in known.items()]
        for kind, known in ids.items()
    }
    return ufl.Form(
        [
            original.reconstruct(
                metadata=metadata,
                subdomain_id=where,
                subdomain_data=tags or data.get(original.integral_type()),
            )
            for original, metadata, where, tags in integrals
        ]
    )


class TagSet:
    """Marks a measure as being over the parts of the mesh with these tags."""

    def __init__(self, tags: Sequence[Tag]) -> None:
        self.tags = tuple(tags)

    def ufl_id(self) -> int:
        return id(self)


def _entities(domain: Domain, kind: str, tags: Sequence[Tag]) -> Array:
    if kind == "cell":
        return domain.tagged(domain.dimension, tags)
    facets = domain.tagged(domain.dimension - 1, tags)
    domain.mesh.topology.create_connectivity(domain.dimension, domain.dimension - 1)
    return compat.integration_entities(domain.mesh, getattr(dolfinx.fem.IntegralType, kind), facets)
