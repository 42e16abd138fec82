"""The points at which a model is evaluated: their cells, their times, and the basis functions there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI

from physmle._fem import compat
from physmle._fem.geometry.assembly import compiled
from physmle._fem.geometry.domain import Domain
from physmle._fem.symbolic.symbols import Variable
from physmle._fem.symbolic.timeline import Timeline
from physmle._messages.errors import InputError
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE


class Basis:
    """The basis functions of a space that are supported on the cell of each of some points.

    A point with cell -1 belongs to another rank, and its basis functions are zero on this one.

    Attributes:
        dofs: The degrees of freedom of each point's cell, shape (points, functions).
    """

    def __init__(self, domain: Domain, space: fem.FunctionSpace, cells: Array, reference: Array) -> None:
        if space.ufl_domain() != domain.mesh.ufl_domain():
            raise InputError("a Function in the model lives on another mesh than the one given to outputs()")
        self._domain = domain
        self._space = space
        self._is_local = cells >= 0
        self._cells = cells[self._is_local]
        self._reference = reference[self._is_local]
        width = space.dofmap.bs
        dofs = space.dofmap.list[cells][:, :, None] * width + np.arange(width)
        self.dofs = dofs.reshape(len(cells), dofs.shape[1] * width)
        if space.element.needs_dof_transformations:  # it is collective, so it cannot wait for the first point
            domain.mesh.topology.create_entity_permutations()
        self._tables: dict[int, Array] = {}

    def table(self, order: int) -> Array:
        """Returns the basis functions at the points, after taking the gradient `order` times.

        The shape is (points, *value shape, functions), where each gradient adds an axis to the value shape.
        """
        if order not in self._tables:
            shape = (*self._space.value_shape, *[self._domain.coordinates] * order)
            self._tables[order] = np.zeros((len(self.dofs), *shape, self.dofs.shape[1]))
            if len(self._cells):
                self._tables[order][self._is_local] = self._tabulate(order)
        return self._tables[order]

    def _tabulate(self, order: int) -> Array:
        """Computes the rows of `table` for the points that lie in this rank's cells."""
        domain = self._domain
        element = self._space.ufl_element()
        if order == 0 and element == domain.linear_space.ufl_element():
            return domain.linear_weights(self._reference)
        # dolfinx gives any element's mapped basis at fixed reference points. On an affine cell it is
        # a polynomial, so interpolation from there is exact; on others, derivatives need spare degrees.
        nodal = domain.lagrange(max(element.embedded_superdegree, 1) + (0 if domain.is_affine else 3))
        trial = ufl.TrialFunction(self._space)
        for _ in range(order):
            trial = ufl.grad(trial)
        evaluate_on_cells = compat.basis_values(
            compiled(fem.Expression, trial, nodal.points, MPI.COMM_SELF), self._space
        )
        batches = []
        for start in range(0, len(self._cells), 2000):
            cells = self._cells[start : start + 2000]
            weights = nodal.tabulate(0, self._reference[start : start + 2000])[0, :, :, 0]
            at_nodes = evaluate_on_cells(cells).reshape(*weights.shape, -1)
            batches.append(np.einsum("pk,pkf->pf", weights, at_nodes))
        return np.vstack(batches).reshape(len(self._cells), *trial.ufl_shape, -1)


@dataclass(frozen=True)
class Occasions:
    """The time and the experiment at which each of some points is evaluated.

    Attributes:
        timeline: All time steps and experiments.
        times: Each point's time as the data give it, or None for data without times.
        positions: Each point's step in the timeline, which is fractional between two steps.
        settings: Each point's values of the model's `Column`s, shape (points, columns).
        experiments: The index of each point's experiment.
    """

    timeline: Timeline
    times: Array | None
    positions: Array
    settings: Array
    experiments: Array

    def __getitem__(self, index: Array) -> "Occasions":
        times = None if self.times is None else self.times[index]
        return Occasions(
            self.timeline, times, self.positions[index], self.settings[index], self.experiments[index]
        )

    def offsets(self, variable: Variable, lag: int) -> list[tuple[Array, Array]]:
        """Returns the terms that interpolate a variable linearly in time, `lag` steps before each point.

        Each term is a pair of arrays with an entry for each point: the offset in the variable's vector at
        which a step of the point's experiment begins, and that step's weight. There is a second term only if
        some point lies between two steps.
        """
        before = np.floor(self.positions).astype(int)
        fraction = (self.positions - before) * variable.has_steps
        steps = [(before, 1 - fraction)]
        if fraction.any():
            steps.append((before + (fraction > 0), fraction))
        return [
            (variable.offset(self.timeline, step - lag, self.experiments), weight) for step, weight in steps
        ]


class Probes:
    """Points in a mesh, with their cells and basis functions cached for several expressions to share.

    Args:
        domain: The mesh.
        points: Their coordinates.
        occasions: Their times and experiments, if they have any.
        describe: Writes the error message for points outside the mesh, from their indices and whether they
            had been shifted by an offset.
        takes_any_cell: A point on the border of several cells may get any of them, which is quicker.
        are_shared: All ranks have the same points. Each point then has one owning rank, whose part of a
            Jacobian has its row. Evaluation is collective, and all ranks get all values. Otherwise the points
            lie in this rank's cells.
    """

    def __init__(
        self,
        domain: Domain,
        points: Array,
        occasions: Occasions | None,
        describe: Callable[[Array, bool], str],
        takes_any_cell: bool = False,
        are_shared: bool = False,
    ) -> None:
        self.team = domain.team if are_shared else ALONE
        self._locate = domain.locate_among_ranks if are_shared else domain.locate
        self._takes_any_cell = takes_any_cell
        self._domain = domain
        self.points = points
        self.occasions = occasions
        self._describe = describe
        self._places: dict[tuple[float, ...], tuple[Array, Array]] = {}
        self._bases: dict[tuple[int, tuple[float, ...]], Basis] = {}

    def place(self, offset: tuple[float, ...] = ()) -> tuple[Array, Array]:
        """Returns the cell and the reference coordinates of each point, after a shift by any `offset`."""
        if offset not in self._places:
            if offset:
                self.place()
            points = self._domain.moved(self.points, offset) if offset else self.points
            self._places[offset] = self._locate(
                points, lambda indices: self._describe(indices, bool(offset)), self._takes_any_cell
            )
        return self._places[offset]

    def basis(self, space: fem.FunctionSpace, offset: tuple[float, ...]) -> Basis:
        """Returns a space's basis at the points shifted by `offset`. An empty offset means no shift."""
        if (id(space), offset) not in self._bases:
            self._bases[id(space), offset] = Basis(self._domain, space, *self.place(offset))
        return self._bases[id(space), offset]
