"""Fixes where and with which quadrature the integrals of a form are taken."""

from collections.abc import Sequence

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from physmle._fem import compat
from physmle._fem.geometry.domain import Domain
from physmle._fem.geometry.tags import Tag
from physmle._numerics.arrays import Array


def with_fixed_measures(form: ufl.Form, domain: Domain) -> ufl.Form:
    """Returns the form with an explicit quadrature degree in each integral, and tags resolved to entities.

    If FFCx chose the degree, a derivative of the form could get another rule than the form itself, and would
    then not be its exact derivative.
    """
    subdomain_ids: dict[str, dict[tuple[Tag, ...], int]] = {}
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        subdomain_id = integral.subdomain_id()
        degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        metadata.setdefault("quadrature_degree", int(np.max(degree)) + (0 if domain.is_affine else 2))
        tags = integral.subdomain_data()
        if isinstance(tags, TagSet) or (tags is None and subdomain_id != "everywhere"):
            tag_tuple = tags.tags if tags else tuple(np.atleast_1d(subdomain_id).tolist())
            ids_by_tags = subdomain_ids.setdefault(integral.integral_type(), {})
            subdomain_id = ids_by_tags.setdefault(tag_tuple, len(ids_by_tags) + 1)
            tags = None
        integrals.append((integral, metadata, subdomain_id, tags))
    # Explicit lists of entities, unlike MeshTags, let tagged parts overlap.
    entities_by_kind = {
        kind: [(number, _entities(domain, kind, tags)) for tags, number in ids_by_tags.items()]
        for kind, ids_by_tags in subdomain_ids.items()
    }
    return ufl.Form(
        [
            original.reconstruct(
                metadata=metadata,
                subdomain_id=subdomain_id,
                subdomain_data=tags or entities_by_kind.get(original.integral_type()),
            )
            for original, metadata, subdomain_id, tags in integrals
        ]
    )


class TagSet:
    """The `subdomain_data` of a UFL measure that covers the cells or facets with any of these tags."""

    def __init__(self, tags: Sequence[Tag]) -> None:
        self.tags = tuple(tags)

    def ufl_id(self) -> int:
        return id(self)


def _entities(domain: Domain, kind: str, tags: Sequence[Tag]) -> Array:
    """Returns the tagged cells or facets, as dolfinx lists them for the integral type `kind`."""
    if kind == "cell":
        return domain.tagged(domain.dimension, tags)
    facets = domain.tagged(domain.dimension - 1, tags)
    domain.mesh.topology.create_connectivity(domain.dimension, domain.dimension - 1)
    return compat.integration_entities(domain.mesh, getattr(dolfinx.fem.IntegralType, kind), facets)
