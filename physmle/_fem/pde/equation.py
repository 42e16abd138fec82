"""One discrete equation F(u, z; θ) = 0: its solution, its Jacobians, and their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, NumericalError
from physmle._fem.assembly import Assembler
from physmle._fem.pde.boundary_conditions import constraints
from physmle._fem.pde.measures import with_fixed_measures
from physmle._fem.symbols import Symbols
from physmle._parallel import current_team
from physmle._solvers.block_solver import BlockSolver
from physmle._solvers.multifrontal import Analysis
from physmle._solvers.nested_dissection import FOR_SOLVES, pivot_groups
from physmle._solvers.petsc import SolverOptions, petsc_matrix, set_direct
from physmle._solvers.products import are_equal
from physmle._solvers.scaling import equilibration, scaled


class Equation:
    """Works on the values that the dolfinx Functions hold at the time of each call."""

    def __init__(
        self,
        form: ufl.Form,
        unknown: fem.Function,
        bcs: Sequence[Any],
        options: SolverOptions,
        symbols: Symbols,
    ) -> None:
        self.unknown = unknown
        self._options = options
        self._symbols = symbols
        self._form = with_fixed_measures(form, symbols.domain)
        self._forms = {
            function: expand_derivatives(
                ufl.derivative(self._form, function, ufl.TrialFunction(function.function_space))
            )
            for function in symbols.inputs(self._form)
        }
        if unknown not in self._forms:
            raise InputError("a PDE's residual does not contain its unknown")
        self._constraints = [part for bc in bcs for part in constraints(bc, unknown, symbols)]
        expressions = [part.expression for part in self._constraints if part.expression]
        self.inputs = list(
            dict.fromkeys([*self._forms, *(function for value in expressions for function in value.inputs)])
        )
        self.parameters = set(symbols.parameters_in(self._form)).union(
            *(value.parameters for value in expressions)
        )
        self.is_linear = all(value.is_linear for value in expressions) and not any(
            map(symbols.inputs, self._forms.values())
        )
        self._needs_newton = unknown in symbols.inputs(self._forms[unknown]) or any(
            unknown in value.inputs for value in expressions
        )
        # The last condition on an unknown wins, as in dolfinx.
        self._owner = np.full(len(unknown.x.array), -1)
        for index, constraint in enumerate(self._constraints):
            self._owner[constraint.dofs] = index
        self._solver: BlockSolver | None = None
        self._analysis: Analysis | None = None

    def residual(self, tangent: bool = False) -> Array:
        """F, or its total derivative along the chosen parameter with the unknown's derivative at zero."""
        assembler = (self._tangents if tangent else self._assemblers).get(None)
        values = assembler.vector() if assembler else np.zeros(len(self._owner))
        for constraint in self._constraints:
            if constraint.expression:
                wanted = constraint.expression.value(tangent=tangent)
            else:
                wanted = (
                    np.zeros(len(constraint.dofs))
                    if tangent or constraint.fixed is None
                    else constraint.fixed
                )
            values[constraint.dofs] = (0 if tangent else self.unknown.x.array[constraint.dofs]) - wanted
        return values

    def jacobian(self, function: fem.Function, tangent: bool = False) -> SparseMatrix:
        """∂F/∂function as a sparse matrix, or its total derivative along the chosen parameter."""
        size = len(self._owner)
        assembler = (self._tangents if tangent else self._assemblers).get(function)
        matrix = assembler.matrix() if assembler else scipy.sparse.csr_array((size, len(function.x.array)))
        if not self._constraints:
            return matrix
        matrix.data[np.repeat(self._owner >= 0, np.diff(matrix.indptr))] = 0
        if function is self.unknown and not tangent:
            matrix = matrix + scipy.sparse.diags_array(1.0 * (self._owner >= 0))
        for index, constraint in enumerate(self._constraints):
            if (
                constraint.expression
                and (rows := constraint.expression.jacobians(tangent=tangent).get(function)) is not None
            ):
                entries = (
                    1.0 * (self._owner[constraint.dofs] == index),
                    (constraint.dofs, np.arange(len(constraint.dofs))),
                )
                matrix = matrix - scipy.sparse.csr_array(entries, shape=(size, len(constraint.dofs))) @ rows
        return matrix.tocsr()

    def solve(self, package: str) -> BlockSolver:
        """Leaves the solution in the unknown, and returns a solver for the Jacobian there."""
        if self._needs_newton:
            self._newton()
        matrix = self.jacobian(self.unknown)
        last = self._solver
        if last is None or not are_equal(last.matrix, matrix):
            last = self._solver = self._factored(matrix, package)
        # For a nonlinear equation, this last step takes the error down to rounding.
        self.unknown.x.array[:] -= last.solve(self.residual()[:, None])[:, 0]
        if not np.isfinite(self.unknown.x.array).all():
            raise NumericalError(f"the solution of PDE -{self._options.prefix} is not finite")
        return last

    def _factored(self, matrix: SparseMatrix, package: str = "mumps") -> BlockSolver:
        if self._analysis is None:
            points = self._symbols.views[self.unknown].variable.points
            self._analysis = Analysis(points, FOR_SOLVES, pivot_groups(matrix))
        team = current_team().solver_group()
        return BlockSolver(matrix, self._options, self._analysis, package=package, team=team)

    def _newton(self) -> None:
        state = self.unknown.x.array
        first = self.jacobian(self.unknown)
        # The line search weighs all rows alike, so none may be hidden by the units of another.
        weights, _ = equilibration(first) or (np.ones(len(state)), None)

        def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            state[:] = x.array_r
            out.array[:] = weights * self.residual()

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
            state[:] = x.array_r
            fresh = scaled(self.jacobian(self.unknown), weights, np.ones(len(state)))
            out.zeroEntries()
            out.setValuesCSR(
                fresh.indptr.astype(PETSc.IntType), fresh.indices.astype(PETSc.IntType), fresh.data
            )
            out.assemble()

        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        matrix = petsc_matrix(first)
        # An entry that is zero at the start need not stay so.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        x, work = matrix.createVecs()
        x.array[:] = state
        snes.setOptionsPrefix(self._options.prefix)
        snes.setFunction(residual, work)
        snes.setJacobian(jacobian, matrix)
        snes.setTolerances(rtol=1e-12, atol=0.0, stol=1e-10, max_it=60)
        set_direct(snes.ksp)
        with self._options.applied():
            snes.setFromOptions()
            # A user's loose tolerance may end the first solve early; the loop below finishes it.
            snes.solve(None, x)
        state[:] = x.array_r
        reason = snes.getConvergedReason()
        for handle in (snes, matrix, x, work):
            handle.destroy()
        for _ in range(8 if reason > 0 else 1):
            step = self._factored(self.jacobian(self.unknown)).solve(self.residual()[:, None])[:, 0]
            state -= step
            if np.abs(step).max() <= 1e-8 * np.abs(state).max():
                return
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
        raise NumericalError(
            f"Newton's method failed on PDE -{self._options.prefix} (SNES: {names.get(reason, reason)})"
        )

    @cached_property
    def _assemblers(self) -> dict[fem.Function | None, Assembler]:
        return _assemblers({None: self._form, **self._forms})

    @cached_property
    def _tangents(self) -> dict[fem.Function | None, Assembler]:
        forms = {None: self._form, **self._forms}
        return _assemblers(
            {key: self._symbols.tangent(form) for key, form in forms.items() if not form.empty()}
        )


def _assemblers(forms: dict[fem.Function | None, ufl.Form]) -> dict[fem.Function | None, Assembler]:
    return {key: Assembler(form) for key, form in forms.items() if not form.empty()}
