"""Assembles the operator of a Matérn field's SPDE :cite:p:`lindgren`.

    M = ∫ l^-d φ φ / c,    A = M + ∫ l^(2-d) ∇φ · H ∇φ / c,    c = (4π)^(d/2) Γ(α) / Γ(ν),    α = ν + d/2

The φ are the piecewise linear basis functions in d dimensions. With the lumped mass matrix M~, which has the
row sums of M on its diagonal, a field of unit variance has covariance (M~⁻¹ A)^-α M~⁻¹. The length l may vary
from cell to cell. H has determinant one, and holds the anisotropy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import ufl
from dolfinx import fem

from physmle._fem.geometry.assembly import Assembler
from physmle._fem.geometry.domain import Domain
from physmle._fem.geometry.tags import Tag
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix


@dataclass(frozen=True)
class Shape:
    """The parameters that set a field's correlation, or their derivatives along one direction.

    It is false if all of them are zero.

    Attributes:
        length: The correlation length l: one number, or one for each cell.
        nu: The smoothness.
        ratio: The length along `angle` divided by the length across it.
        angle: The direction of the anisotropy, in degrees anticlockwise from the x axis.
    """

    length: Any
    nu: float
    ratio: Any
    angle: Any

    def __bool__(self) -> bool:
        return bool(np.any(self.length) or self.nu or self.ratio or self.angle)

    @property
    def lean(self) -> float:
        """The entry of H off the diagonal, which is positive if the long axis rises with x."""
        if not self.ratio:
            return 0.0
        return (self.ratio - 1 / self.ratio) * math.sin(math.radians(2 * self.angle)) / 2

    def metric(self, coordinates: int) -> Array:
        """Returns the anisotropy matrix H. It is complex if the ratio or the angle is."""
        metric = np.eye(coordinates, dtype=np.result_type(self.ratio, self.angle, float))
        if coordinates > 1:
            cosine = np.cos(self.angle * np.pi / 180)
            sine = np.sin(self.angle * np.pi / 180)
            along = np.outer([cosine, sine], [cosine, sine])
            across = np.outer([-sine, cosine], [-sine, cosine])
            metric[:2, :2] += (self.ratio - 1) * along + (1 / self.ratio - 1) * across
        return metric

    @property
    def span(self) -> tuple[float, float]:
        """The shortest and the longest length, over all cells and directions.

        The longest has an allowance for the wider reach of a smooth field.
        """
        stretch = math.sqrt(max(self.ratio, 1 / self.ratio)) if self.ratio > 0 else 1.0
        reach = stretch * math.sqrt(max(self.nu / 1.5, 1))
        return float(np.min(self.length)) / stretch, float(np.max(self.length)) * reach


@dataclass(frozen=True)
class Operator:
    """The assembled operator of the SPDE, or its derivative along one direction.

    Attributes:
        matrix: A, with the sparsity pattern of the mass matrix.
        lumped: The diagonal of M~.
        power: α.
    """

    matrix: SparseMatrix
    lumped: Array
    power: float

    def combined(self, weight: float, diagonal: Array) -> SparseMatrix:
        """Returns weight * A + diag(diagonal), with the sparsity pattern of A."""
        matrix = self.matrix
        rows = np.repeat(np.arange(len(self.lumped)), np.diff(self.matrix.indptr))
        data = weight * matrix.data
        data[matrix.indices == rows] += diagonal[rows[matrix.indices == rows]]
        return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


class Spde:
    """Assembles the SPDE's operator on one mesh, for any values of the field's parameters.

    Barrier cells are left out. A node that has no other cell is isolated, and the field there is white noise.
    On a distributed mesh every method is collective, and matrices are this rank's parts of a sum over the
    ranks.

    Args:
        domain: The field's mesh.
        barriers: The tags of the cells that correlation does not cross.
        design_length: The length for which the rational approximation is laid out, or None.
        partners: On a periodic mesh, the node that each node equals; otherwise None. Each node hands its
            cells to its partner, so the nodes on the upper sides are isolated.
        is_lumped: A has M~ in the place of M.
    """

    def __init__(
        self,
        domain: Domain,
        barriers: Sequence[Tag],
        design_length: float | None,
        partners: Array | None,
        is_lumped: bool,
    ) -> None:
        self.ownership = domain.ownership(domain.linear_space)
        self._design_length = design_length
        self._domain = domain
        self._has_barriers = bool(barriers)
        self._partners = partners
        self._is_lumped = is_lumped
        self._cells = domain.linear_space.dofmap.list
        if partners is not None:
            self._cells = partners[self._cells]
        # Each rank assembles the cells that it owns, apart from barriers.
        self._is_assembled = np.arange(len(self._cells)) < domain.owned_cells
        if barriers:
            self._is_assembled[domain.tagged(domain.dimension, barriers)] = False
        cell_counts = np.bincount(self._cells[self._is_assembled].ravel(), minlength=len(domain.nodes))
        self._is_isolated = self.ownership.summed(cell_counts) == 0
        # The diagonal that is added to A and M~: one at each isolated node, on its owner's rank alone.
        self._isolated_diagonal = self.ownership.as_load(self._is_isolated)

    def mean_at_fine_nodes(self, values: Array) -> float:
        """Returns the mean of nodal values over the nodes of the smaller cells, on all ranks.

        Those cells set the largest eigenvalues of M~⁻¹ A.
        """
        total, count = self._domain.team.sum([values[self._fine_nodes].sum(), len(self._fine_nodes)])
        return float(total / count)

    @cached_property
    def width(self) -> float | None:
        """An estimate of the condition number of M~⁻¹ A at the design length, or None without that length."""
        if not self._design_length:
            return None
        summed = self.ownership.summed
        ratios = summed(self._domain.mass_and_stiffness[1].diagonal()) / summed(self._plain_lumped)
        return 11 + 2 * self._design_length**2 * math.exp(self.mean_at_fine_nodes(np.log(ratios)))

    def operator(self, shape: Shape) -> Operator:
        """Assembles A and M~ at these parameter values."""
        matrix, lumped = self._assemble(*self._coefficients(shape))
        operator = Operator(matrix, lumped, shape.nu + self._domain.dimension / 2)
        if self._isolated_diagonal.any():
            return Operator(
                operator.combined(1, self._isolated_diagonal),
                lumped + self._isolated_diagonal,
                operator.power,
            )
        return operator

    def derivative(self, shape: Shape, direction: Shape) -> Operator:
        """Returns the derivative of `operator` at `shape`, given the parameters' derivatives `direction`.

        The derivative of H is found by a complex step.
        """
        mass, tensor = self._coefficients(shape)
        dimension = self._domain.dimension
        digamma = scipy.special.digamma
        d_log_length = np.asarray(direction.length / shape.length)
        d_log_mass = (
            digamma(shape.nu) - digamma(shape.nu + dimension / 2)
        ) * direction.nu - dimension * d_log_length
        step = 1e-30j
        stepped_shape = replace(
            shape, ratio=shape.ratio + step * direction.ratio, angle=shape.angle + step * direction.angle
        )
        metric_derivative = stepped_shape.metric(self._domain.coordinates).imag / step.imag
        tensor = (d_log_mass + 2 * d_log_length)[..., None, None] * tensor
        tensor = tensor + np.multiply.outer(mass * shape.length**2, metric_derivative)
        return Operator(*self._assemble(d_log_mass * mass, tensor), direction.nu)

    def root(self, shape: Shape) -> SparseMatrix:
        """Returns a sparse rectangular R with Rᵀ R = A, from the Cholesky factors of the element matrices.

        R has a row for each corner of each assembled cell, and then one for each isolated node.
        """
        self._set_coefficients(*self._coefficients(shape))
        space, assembler = self._cellwise_assembler
        cell_dofs = space.dofmap.list[self._is_assembled]
        cells = self._cells[self._is_assembled]
        rows, columns = np.triu_indices(cells.shape[1])
        blocks = np.zeros((len(cells), cells.shape[1], cells.shape[1]))
        entries = assembler.matrix()[cell_dofs[:, rows].ravel(), cell_dofs[:, columns].ravel()]
        if len(cells):
            blocks[:, columns, rows] = entries.reshape(len(cells), -1)
        try:
            entries = np.linalg.cholesky(blocks)[:, columns, rows]
        except np.linalg.LinAlgError:
            entries = None
        if self._domain.team.any(entries is None):
            raise NumericalError("a Matérn field's length is too long for its cells")
        places = (cells.shape[1] * np.arange(len(cells))[:, None] + rows).ravel(), cells[:, columns].ravel()
        root = scipy.sparse.csr_array((entries.ravel(), places), (cells.size, len(self._isolated_diagonal)))
        isolated_rows = scipy.sparse.eye_array(len(self._isolated_diagonal), format="csr")[
            np.flatnonzero(self._isolated_diagonal)
        ]
        return scipy.sparse.vstack([root, isolated_rows], "csr")

    def _coefficients(self, shape: Shape) -> tuple[Array, Array]:
        """Returns the mass coefficient l^-d / c and the diffusion tensor l^(2-d) H / c.

        If the length varies, both have a first axis over the cells.
        """
        half = self._domain.dimension / 2
        scale = math.gamma(shape.nu) / math.gamma(shape.nu + half) / (4 * math.pi) ** half
        mass = np.asarray(scale / shape.length ** (2 * half))
        return mass, np.multiply.outer(mass * shape.length**2, shape.metric(self._domain.coordinates))

    def _assemble(self, mass: Array, tensor: Array) -> tuple[SparseMatrix, Array]:
        """Returns A and the diagonal of M~ for these coefficients, with periodic sides joined."""
        matrix, lumped = self._assemble_unjoined(mass, tensor)
        if self._partners is None:
            return matrix, lumped
        entries = matrix.tocoo()
        nodes = np.arange(len(lumped))  # every node keeps its place on the diagonal
        rows = np.append(self._partners[entries.row], nodes)
        columns = np.append(self._partners[entries.col], nodes)
        joined = scipy.sparse.csr_array((np.append(entries.data, 0.0 * nodes), (rows, columns)), matrix.shape)
        return joined, np.bincount(self._partners, lumped, len(lumped))

    def _assemble_unjoined(self, mass: Array, tensor: Array) -> tuple[SparseMatrix, Array]:
        """Returns A and the diagonal of M~ for these coefficients, as if the mesh were not periodic."""
        is_isotropic = tensor.ndim == 2 and (tensor == tensor[0, 0] * np.eye(len(tensor))).all()
        if is_isotropic and not (self._has_barriers or self._is_lumped):
            mass_matrix, stiffness = self._domain.mass_and_stiffness
            data = mass * mass_matrix.data + tensor[0, 0] * stiffness.data
            matrix = scipy.sparse.csr_array(
                (data, mass_matrix.indices, mass_matrix.indptr), mass_matrix.shape
            )
            return matrix, mass * self._plain_lumped
        self._set_coefficients(mass, tensor)
        return self._continuous_assemblers[0].matrix(), self._continuous_assemblers[1].vector()

    def _set_coefficients(self, mass: Array, tensor: Array) -> None:
        """Writes the coefficients into the Functions that the forms read, with zero in cells left out."""
        for function, values in zip(self._coefficient_functions, (mass, tensor), strict=True):
            width = function.function_space.dofmap.bs
            cells = function.function_space.dofmap.list[:, 0]
            function.x.array.reshape(-1, width)[cells] = (
                values.reshape(-1, width) * self._is_assembled[:, None]
            )

    @cached_property
    def _fine_nodes(self) -> Array:
        """The indices of the owned nodes that lie among the smaller cells, apart from isolated nodes."""
        is_connected = ~self._is_isolated[: self.ownership.owned]
        sizes = self.ownership.collect(self._plain_lumped)
        return np.flatnonzero(
            is_connected & (sizes <= 1.3 * self._domain.team.quantile(sizes[is_connected], 0.3))
        )

    @cached_property
    def _plain_lumped(self) -> Array:
        """The row sums of the mass matrix with a coefficient of one."""
        return self._domain.mass_and_stiffness[0].sum(axis=1)

    @cached_property
    def _coefficient_functions(self) -> list[fem.Function]:
        """The piecewise constant Functions that hold the mass coefficient and the diffusion tensor."""
        elements = ("DG", 0), ("DG", 0, (self._domain.coordinates,) * 2)
        return [fem.Function(fem.functionspace(self._domain.mesh, element)) for element in elements]

    def _form(self, space: fem.FunctionSpace) -> ufl.Form:
        """Returns the bilinear form of A on a function space."""
        mass, tensor = self._coefficient_functions
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        if self._is_lumped:
            at_vertices = ufl.dx(scheme="vertex", degree=1)
            return mass * u * v * at_vertices + ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * ufl.dx
        return (mass * u * v + ufl.dot(tensor * ufl.grad(u), ufl.grad(v))) * ufl.dx

    @cached_property
    def _continuous_assemblers(self) -> tuple[Assembler, Assembler]:
        """The assemblers of A and of the diagonal of M~."""
        space = self._domain.linear_space
        return Assembler(self._form(space)), Assembler(
            self._coefficient_functions[0] * ufl.TestFunction(space) * ufl.dx
        )

    @cached_property
    def _cellwise_assembler(self) -> tuple[fem.FunctionSpace, Assembler]:
        """The discontinuous linear space and an assembler on it, whose blocks are A's element matrices."""
        space = fem.functionspace(self._domain.mesh, ("DG", 1))
        return space, Assembler(self._form(space))
