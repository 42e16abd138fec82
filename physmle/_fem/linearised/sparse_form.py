"""Writes a linearised model as one sparse matrix: rows for its outputs, then for its PDEs' equations."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse

from physmle._fem.pde.sweeps import Jacobians, LinearisedPde
from physmle._fem.symbolic.symbols import Variable
from physmle._numerics.arrays import Array, SparseMatrix


class SparseForm:
    """The layout of a linearised model's sparse matrix, with a block of columns for each field and state.

    A PDE that depends on no random field has a fixed state, and is left out.

    Attributes:
        height: The number of rows.
    """

    def __init__(self, fields: Iterable[Variable], pdes: Sequence[LinearisedPde], output_count: int) -> None:
        random = set(fields)
        self._pdes: dict[int, LinearisedPde] = {}
        for index, pde in enumerate(pdes):
            if random & set(pde.jacobians):
                random.add(pde.variable)
                self._pdes[index] = pde
        self._lengths = {pde.variable: pde.variable.size * len(pde.solvers) for pde in self._pdes.values()}
        self._heights = [output_count, *self._lengths.values()]
        self.height = sum(self._heights)

    def columns(self, outputs: Jacobians, pdes: Sequence[Jacobians]) -> dict[Variable, SparseMatrix]:
        """Stacks the Jacobians of the outputs and of the PDEs into one block of columns for each variable.

        `pdes` has an entry for every PDE of the model, even those that are left out. A variable with no
        Jacobian gets no block.
        """
        parts = [outputs, *(pdes[index] for index in self._pdes)]
        widths = {variable: block.matrix.shape[1] for part in parts for variable, block in part.items()}
        columns = {}
        for variable, width in widths.items():
            blocks = [
                part[variable].matrix if variable in part else scipy.sparse.csr_array((height, width))
                for part, height in zip(parts, self._heights, strict=True)
            ]
            columns[variable] = scipy.sparse.vstack(blocks, "csr") if self._pdes else blocks[0]
        return columns

    def state_columns(self, columns: Mapping[Variable, SparseMatrix]) -> SparseMatrix | None:
        """Joins the PDE states' blocks of `columns` side by side. Returns None if no state has a block."""
        if not set(columns) & set(self._lengths):
            return None
        blocks = [
            columns.get(variable, scipy.sparse.csr_array((self.height, length)))
            for variable, length in self._lengths.items()
        ]
        return scipy.sparse.hstack(blocks, "csr")

    def state_places(self) -> tuple[Array, Array]:
        """Returns the approximate coordinates, and the time step, of each column of `state_columns`."""
        pdes = self._pdes.values()
        points = [np.tile(pde.variable.points, (len(pde.solvers), 1)) for pde in pdes]
        steps = [
            np.repeat(np.arange(len(pde.solvers)) // pde.experiment_count, pde.variable.size) for pde in pdes
        ]
        return np.vstack(points), np.concatenate(steps)
