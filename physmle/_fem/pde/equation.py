"""One discrete equation F(u, z; θ) = 0: its solution, its Jacobians, and their derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from physmle._arrays import Array, SparseMatrix
from physmle._errors import InputError, NumericalError
from physmle._fem.assembly import Assembler
from physmle._fem.pde import boundary_conditions
from physmle._fem.pde.measures import with_fixed_measures
from physmle._fem.symbols import Symbols, Variable
from physmle._solvers.block_solver import BlockSolver, Solver
from physmle._solvers.multifrontal import Analysis
from physmle._solvers.nested_dissection import FOR_SOLVES, pivot_groups
from physmle._solvers.newton import search_root
from physmle._solvers.null_space import NullSpaceSolver
from physmle._solvers.petsc import SolverOptions
from physmle._solvers.products import are_equal


class Equation:
    """Works on the values that the dolfinx Functions hold at the time of each call.

    On a distributed mesh all is collective, and residuals and Jacobians are this rank's parts.

    Attributes:
        inputs: The Functions that show the variables which it reads.
        known: The Functions that it reads which change with the time or the experiment.
        parameters: The names of those that it reads.
    """

    def __init__(
        self,
        form: ufl.Form,
        unknown: fem.Function,
        bcs: Sequence[boundary_conditions.Condition],
        options: SolverOptions,
        symbols: Symbols,
    ) -> None:
        self.unknown = unknown
        self._options = options
        self._symbols = symbols
        self._ownership = symbols.domain.ownership(unknown.function_space)
        self._team = symbols.domain.team
        self._form = with_fixed_measures(form, symbols.domain)
        self._forms = {
            function: expand_derivatives(
                ufl.derivative(self._form, function, ufl.TrialFunction(function.function_space))
            )
            for function in symbols.inputs(self._form)
        }
        if unknown not in self._forms:
            raise InputError("a PDE's residual does not contain its unknown")
        self._constraints = [
            part for bc in bcs for part in boundary_conditions.constraints(bc, unknown, symbols)
        ]
        expressions = [part.expression for part in self._constraints if part.expression]
        self._boundary_jacobians = [
            jacobian for value in expressions for jacobian in value.jacobian_expressions.values()
        ]
        self.known = [function for function in extract_coefficients(self._form) if function in symbols.known]
        self.known += [function for value in expressions for function in value.known]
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
        self._condition = np.full(len(unknown.x.array), -1)
        for index, constraint in enumerate(self._constraints):
            self._condition[constraint.dofs] = index
        self._periodic = self._periodic_rows(boundary_conditions.periodic_partners(bcs, unknown, symbols))
        self._open_constants = boundary_conditions.open_constants(bcs, unknown)
        self._solver: Solver | None = None
        self._analysis: Analysis | None = None

    def has_fixed_jacobians(self, changes: Callable[[Variable], bool]) -> bool:
        """Whether they are the same at all times, given which variables change."""
        jacobians = [*self._forms.values(), *self._boundary_jacobians]
        return not any(self._symbols.changes_in_time(jacobian, changes) for jacobian in jacobians)

    def residual(self, tangent: bool = False) -> Array:
        """F, or its total derivative along the chosen parameter with the unknown's derivative at zero."""
        assembler = (self._tangents if tangent else self._assemblers).get(None)
        values = assembler.vector() if assembler else np.zeros(len(self._condition))
        if self._periodic:
            folding, gaps = self._periodic
            values = folding @ values + (0 if tangent else gaps @ self.unknown.x.array)
        for constraint in self._constraints:
            if constraint.expression:
                wanted = constraint.expression.value(tangent=tangent)
            else:
                wanted = (
                    np.zeros(len(constraint.dofs))
                    if tangent or constraint.fixed is None
                    else constraint.fixed
                )
            gaps = (0 if tangent else self.unknown.x.array[constraint.dofs]) - wanted
            values[constraint.dofs] = gaps * self._is_own(constraint.dofs)
        return values

    def jacobian(self, function: fem.Function, tangent: bool = False) -> SparseMatrix:
        """∂F/∂function as a sparse matrix, or its total derivative along the chosen parameter."""
        size = len(self._condition)
        assembler = (self._tangents if tangent else self._assemblers).get(function)
        matrix = assembler.matrix() if assembler else scipy.sparse.csr_array((size, len(function.x.array)))
        if self._periodic:
            folding, gaps = self._periodic
            matrix = folding @ matrix + gaps if function is self.unknown and not tangent else folding @ matrix
        if not self._constraints:
            return matrix
        matrix.data[np.repeat(self._condition >= 0, np.diff(matrix.indptr))] = 0
        if function is self.unknown and not tangent:
            matrix = matrix + scipy.sparse.diags_array(self._ownership.as_load(1.0 * (self._condition >= 0)))
        for index, constraint in enumerate(self._constraints):
            if (
                constraint.expression
                and (rows := constraint.expression.jacobians(tangent=tangent).get(function)) is not None
            ):
                entries = (
                    1.0 * (self._condition[constraint.dofs] == index) * self._is_own(constraint.dofs),
                    (constraint.dofs, np.arange(len(constraint.dofs))),
                )
                matrix = matrix - scipy.sparse.csr_array(entries, shape=(size, len(constraint.dofs))) @ rows
        return matrix.tocsr()

    def solve(self, package: str) -> Solver:
        """Leaves the solution in the unknown, and returns a solver for the Jacobian there."""
        if self._needs_newton:
            self._newton()
        solver = self.solver(package)
        # For a nonlinear equation, this last step takes the error down to rounding.
        self.unknown.x.array[:] -= solver.solve(self.residual()[:, None])[:, 0]
        if isinstance(solver, NullSpaceSolver):
            self.unknown.x.array[:] = solver.centred(self.unknown.x.array[:, None])[:, 0]
        if not self._team.all(np.isfinite(self.unknown.x.array)):
            raise NumericalError(f"the solution of PDE -{self._options.prefix} is not finite")
        return solver

    def solver(self, package: str = "mumps") -> Solver:
        """For the Jacobian. It is the last one, unless that has changed."""
        matrix = self.jacobian(self.unknown)
        if self._solver is None or not self._team.all(are_equal(self._solver.matrix, matrix)):
            self._solver = None  # its memory is free for the next
            factor = partial(self._factor, package=package)
            if self._open_constants is None:
                self._solver = factor(matrix)
            else:
                constants, integrals = self._open_constants
                integrals = self._periodic[0] @ integrals if self._periodic else integrals
                self._solver = NullSpaceSolver(matrix, constants, integrals, self._ownership, factor)
        return self._solver

    def _factor(self, matrix: SparseMatrix, package: str) -> BlockSolver:
        return BlockSolver(
            matrix,
            self._options,
            partial(self._ordering, matrix),
            package=package,
            ownership=self._ownership,
            iterative=self._symbols.solving.is_iterative,
        )

    def _periodic_rows(self, partners: Array) -> tuple[SparseMatrix, SparseMatrix] | None:
        """The matrix that adds each row to its partner's, and the one that gives the gaps u_i - u_j."""
        own = np.arange(len(partners))
        if (partners == own).all():
            return None
        is_held = self._condition >= 0
        if (is_held != is_held[partners]).any():
            raise InputError("a Dirichlet condition holds on one periodic side, and not on the opposite one")
        copying = scipy.sparse.csr_array((np.ones(len(own)), (own, partners)), (len(own), len(own)))
        # The gaps' rows get the size of the others from the solver's scaling.
        return copying.T.tocsr(), scipy.sparse.eye_array(len(own), format="csr") - copying

    def _ordering(self, matrix: SparseMatrix) -> Analysis:
        if self._analysis is None:
            points = self._symbols.views[self.unknown].variable.points
            self._analysis = Analysis(points, FOR_SOLVES, pivot_groups(matrix))
        return self._analysis

    def _is_own(self, dofs: Array) -> Array:
        """A Dirichlet row is in its owner's part alone."""
        return dofs < self._ownership.owned

    def _newton(self) -> None:
        state = self.unknown.x.array
        if self._open_constants is not None:  # PETSc would meet a singular matrix
            reason = "not used"
            attempts = 30
        else:
            jacobian = partial(self.jacobian, self.unknown)
            is_iterative = self._symbols.solving.is_iterative
            reason = search_root(state, self.residual, jacobian, self._ownership, self._options, is_iterative)
            # A user's loose tolerance may have ended it early, and our solver may succeed where its failed.
            attempts = 8 if reason.startswith("CONVERGED") else 30 if reason == "DIVERGED_LINEAR_SOLVE" else 1
        for _ in range(attempts):
            step = self.solver().solve(self.residual()[:, None])[:, 0]
            state -= step
            change, size = self._team.largest([np.abs(step).max(), np.abs(state).max()])
            if change <= 1e-8 * size:
                return
        raise NumericalError(f"Newton's method failed on PDE -{self._options.prefix} (SNES: {reason})")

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
