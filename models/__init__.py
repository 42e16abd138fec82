"""The built-in models: ordinary plugins that use the public API alone."""

import physmle  # noqa: F401 - starts MPI, which some builds need before dolfinx is imported
