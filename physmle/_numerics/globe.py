"""The sphere on which global data lie."""

from physmle._messages.errors import InputError, argument

EARTH_RADIUS = 6371.0088  # km


def unsupported_on_sphere() -> InputError:
    """Returns the error for sites that need the sphere, where the model needs a plane."""
    return InputError(
        "the sites are too far apart for one map projection, and on the sphere physmle has its own mesh "
        f"alone, with no PDE, gradient or anisotropy; take a region with {argument('select')}, "
        f"or add {argument('planar', True)} if the coordinates are not geographic"
    )
