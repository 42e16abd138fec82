"""One discrete equation F(u, z; θ) = 0: its solution, its Jacobians, and their derivatives."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients

from physmle._fem.geometry.assembly import Assembler
from physmle._fem.pde import boundary_conditions
from physmle._fem.pde.measures import with_fixed_measures
from physmle._fem.symbolic.symbols import Symbols, Variable
from physmle._messages.errors import InputError, NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.block_solver import BlockSolver, Solver
from physmle._solvers.multifrontal.factor import Analysis
from physmle._solvers.multifrontal.nested_dissection import FOR_SOLVES, pivot_groups
from physmle._solvers.null_space import NullSpaceSolver
from physmle._solvers.petsc.newton import search_root
from physmle._solvers.petsc.solver import SingularMatrixError, SolverOptions
from physmle._solvers.products import are_equal


class Equation:
    """The residual F of one steady PDE or one time step, with its boundary conditions.

    Each method works on the values that the dolfinx Functions hold at the time of the call. With
    `tangent=True`, a method returns a total derivative with respect to the parameter that was chosen with
    `Symbols.set`. On a distributed mesh every method is collective, and residuals and Jacobians are this
    rank's parts of a sum over the ranks.

    Attributes:
        unknown: The Function u for which the equation is solved.
        inputs: The Functions that it reads which hold fields or states, the unknown included.
        known: The Functions that it reads which are not random, but change with the time or the experiment.
        parameters: The names of the parameters that it reads.
        is_linear: It is linear in all of its inputs together.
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
        self._jacobian_forms = {
            function: expand_derivatives(
                ufl.derivative(self._form, function, ufl.TrialFunction(function.function_space))
            )
            for function in symbols.inputs(self._form)
        }
        if unknown not in self._jacobian_forms:
            raise InputError("a PDE's residual does not contain its unknown")
        self._constraints = [
            constraint for bc in bcs for constraint in boundary_conditions.constraints(bc, unknown, symbols)
        ]
        expressions = [constraint.expression for constraint in self._constraints if constraint.expression]
        self._boundary_jacobians = [
            jacobian for expression in expressions for jacobian in expression.jacobian_expressions.values()
        ]
        self.known = [function for function in extract_coefficients(self._form) if function in symbols.known]
        self.known += [function for expression in expressions for function in expression.known]
        self.inputs = list(
            dict.fromkeys(
                [
                    *self._jacobian_forms,
                    *(function for expression in expressions for function in expression.inputs),
                ]
            )
        )
        self.parameters = set(symbols.parameters_in(self._form)).union(
            *(expression.parameters for expression in expressions)
        )
        self.is_linear = all(expression.is_linear for expression in expressions) and not any(
            map(symbols.inputs, self._jacobian_forms.values())
        )
        self._needs_newton = unknown in symbols.inputs(self._jacobian_forms[unknown]) or any(
            unknown in expression.inputs for expression in expressions
        )
        # The index of the constraint on each degree of freedom, or -1. The last one wins, as in dolfinx.
        self._constraint_index = np.full(len(unknown.x.array), -1)
        for index, constraint in enumerate(self._constraints):
            self._constraint_index[constraint.dofs] = index
        self._periodic = self._periodic_rows(boundary_conditions.periodic_partners(bcs, unknown, symbols))
        self._open_constants = boundary_conditions.open_constants(bcs, unknown)
        self._solver: Solver | None = None
        self._analysis: Analysis | None = None

    def has_fixed_jacobians(self, changes: Callable[[Variable], bool]) -> bool:
        """Returns whether the Jacobians are the same at all times.

        `changes` tells whether a variable changes in time.
        """
        jacobians = [*self._jacobian_forms.values(), *self._boundary_jacobians]
        return not any(self._symbols.changes_in_time(jacobian, changes) for jacobian in jacobians)

    def residual(self, tangent: bool = False) -> Array:
        """Assembles F, with the boundary conditions in their rows.

        With `tangent`, it assembles the total derivative of F, in which the unknown's derivative is zero.
        """
        assembler = (self._tangent_assemblers if tangent else self._assemblers).get(None)
        values = assembler.vector() if assembler else np.zeros(len(self._constraint_index))
        if self._periodic:
            folding, gaps = self._periodic
            values = folding @ values + (0 if tangent else gaps @ self.unknown.x.array)
        for constraint in self._constraints:
            if constraint.expression:
                boundary_values = constraint.expression.value(tangent=tangent)
            elif tangent or constraint.fixed is None:
                boundary_values = np.zeros(len(constraint.dofs))
            else:
                boundary_values = constraint.fixed
            gaps = (0 if tangent else self.unknown.x.array[constraint.dofs]) - boundary_values
            values[constraint.dofs] = gaps * self._is_owned(constraint.dofs)
        return values

    def jacobian(self, function: fem.Function, tangent: bool = False) -> SparseMatrix:
        """Assembles ∂F/∂function with the boundary conditions, or with `tangent` its total derivative."""
        size = len(self._constraint_index)
        assembler = (self._tangent_assemblers if tangent else self._assemblers).get(function)
        matrix = assembler.matrix() if assembler else scipy.sparse.csr_array((size, len(function.x.array)))
        if self._periodic:
            folding, gaps = self._periodic
            matrix = folding @ matrix
            if function is self.unknown and not tangent:
                matrix = matrix + gaps
        if not self._constraints:
            return matrix
        matrix.data[np.repeat(self._constraint_index >= 0, np.diff(matrix.indptr))] = 0
        if function is self.unknown and not tangent:
            matrix = matrix + scipy.sparse.diags_array(
                self._ownership.as_load(1.0 * (self._constraint_index >= 0))
            )
        for index, constraint in enumerate(self._constraints):
            if not constraint.expression:
                continue
            boundary_jacobian = constraint.expression.jacobians(tangent=tangent).get(function)
            if boundary_jacobian is not None:
                entries = (
                    1.0
                    * (self._constraint_index[constraint.dofs] == index)
                    * self._is_owned(constraint.dofs),
                    (constraint.dofs, np.arange(len(constraint.dofs))),
                )
                matrix = (
                    matrix
                    - scipy.sparse.csr_array(entries, shape=(size, len(constraint.dofs))) @ boundary_jacobian
                )
        return matrix.tocsr()

    def solve(self, package: str) -> Solver:
        """Solves F = 0, leaves the solution in the unknown, and returns a solver for the Jacobian there.

        `package` names PETSc's factorisation package.
        """
        if self._needs_newton:
            self._newton_from_any_start()
        solver = self.solver(package)
        # For a nonlinear equation, this last step takes the error down to rounding.
        self.unknown.x.array[:] -= solver.solve(self.residual()[:, None])[:, 0]
        if isinstance(solver, NullSpaceSolver):
            self.unknown.x.array[:] = solver.centred(self.unknown.x.array[:, None])[:, 0]
        if not self._team.all(np.isfinite(self.unknown.x.array)):
            raise NumericalError(f"the solution of PDE -{self._options.prefix} is not finite")
        return solver

    def solver(self, package: str = "mumps") -> Solver:
        """Returns a solver for ∂F/∂u at the current values. The last one is reused if ∂F/∂u is unchanged."""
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
        """Returns the two matrices that impose periodicity, or None if there is no periodic condition.

        The first adds each row i to the row of its partner j = `partners[i]`. The second maps u to the gaps
        u_i - u_j.
        """
        dofs = np.arange(len(partners))
        if (partners == dofs).all():
            return None
        is_held = self._constraint_index >= 0
        if (is_held != is_held[partners]).any():
            raise InputError("a Dirichlet condition holds on one periodic side, and not on the opposite one")
        copying = scipy.sparse.csr_array((np.ones(len(dofs)), (dofs, partners)), (len(dofs), len(dofs)))
        # The gaps' rows get the size of the others from the solver's scaling.
        return copying.T.tocsr(), scipy.sparse.eye_array(len(dofs), format="csr") - copying

    def _ordering(self, matrix: SparseMatrix) -> Analysis:
        """Returns the analysis that orders the sparse factorisation. The first matrix sets it for all."""
        if self._analysis is None:
            points = self._symbols.views[self.unknown].variable.points
            self._analysis = Analysis(points, FOR_SOLVES, pivot_groups(matrix))
        return self._analysis

    def _is_owned(self, dofs: Array) -> Array:
        """Returns which degrees of freedom this rank owns. Only the owner's part has their Dirichlet rows."""
        return dofs < self._ownership.owned

    def _newton_from_any_start(self) -> None:
        """Runs Newton's method from the unknown's values, or from others if those are a singular zero.

        A coefficient such as h, log(h) or |grad h| makes zero a singular start, which is dolfinx's default.
        """
        state = self.unknown.x.array
        starts_at_zero = not self._team.any(state)
        try:
            self._newton()
            return
        except NumericalError as error:
            failure = error
        if starts_at_zero and self._is_singular_at_zero():
            with contextlib.suppress(NumericalError):
                state[:] = self._start_from_boundary()
                self._newton()
                return
        if isinstance(failure, SingularMatrixError):
            cause = "its Jacobian is singular"
            if not self._team.any(self._constraint_index >= 0):
                cause += ", as it is if the PDE lacks a boundary condition or physmle.zero_mean"
        else:
            cause = str(failure)
        advice = (
            "; it starts from the values that the unknown has in outputs(), which are zero" * starts_at_zero
        )
        raise NumericalError(
            f"Newton's method failed on PDE -{self._options.prefix} ({cause}){advice}"
        ) from None

    def _is_singular_at_zero(self) -> bool:
        """Sets the unknown to zero, and returns whether no Newton step can be taken from there."""
        self.unknown.x.array[:] = 0
        try:
            self.solver()
        except NumericalError:
            return True
        return not self._team.all(np.isfinite(self.residual()))

    def _start_from_boundary(self) -> Array:
        """Returns a smooth state that has the Dirichlet values, or ones if there are none or all are zero.

        Each free value is the mean of those that the Jacobian couples to it, as in Laplace's equation.
        """
        state = self.unknown.x.array
        is_held = self._constraint_index >= 0
        state[:] = 0
        boundary_values = np.where(is_held, -self.residual(), 0)
        if not self._team.any(boundary_values):
            return np.ones(len(state))
        neighbours = self._assemblers[self.unknown].matrix()
        neighbours.data[:] = 1
        laplacian = scipy.sparse.diags_array(neighbours.sum(axis=1)) - neighbours
        matrix = scipy.sparse.diags_array(1.0 * ~is_held) @ laplacian
        matrix += scipy.sparse.diags_array(self._ownership.as_load(1.0 * is_held))
        points = self._symbols.views[self.unknown].variable.points
        solver = BlockSolver(
            matrix.tocsr(),
            SolverOptions("guess_"),
            lambda: Analysis(points, FOR_SOLVES),
            ownership=self._ownership,
            iterative=self._symbols.solving.is_iterative,
        )
        return solver.solve(boundary_values[:, None])[:, 0]

    def _newton(self) -> None:
        """Solves a nonlinear equation by Newton's method, in place in the unknown.

        PETSc's SNES runs first, unless there is a zero-mean condition. Plain Newton steps then follow until
        the relative change is at most 1e-8, or else a NumericalError is raised.
        """
        state = self.unknown.x.array
        if self._open_constants is not None:  # PETSc would meet a singular matrix
            reason = "not used"
            most_steps = 30
        else:
            jacobian = partial(self.jacobian, self.unknown)
            is_iterative = self._symbols.solving.is_iterative
            reason = search_root(state, self.residual, jacobian, self._ownership, self._options, is_iterative)
            # A loose tolerance may have ended SNES early, and `solver` may succeed where PETSc's failed.
            if reason.startswith("CONVERGED"):
                most_steps = 8
            elif reason == "DIVERGED_LINEAR_SOLVE":
                most_steps = 30
            else:
                most_steps = 1
        for _ in range(most_steps):
            step = self.solver().solve(self.residual()[:, None])[:, 0]
            state -= step
            change, size = self._team.largest([np.abs(step).max(), np.abs(state).max()])
            if change <= 1e-8 * size:
                return
        raise NumericalError(f"SNES: {reason}")

    @cached_property
    def _assemblers(self) -> dict[fem.Function | None, Assembler]:
        """The assemblers of F, under the key None, and of ∂F/∂function, under each Function."""
        return _assemblers({None: self._form, **self._jacobian_forms})

    @cached_property
    def _tangent_assemblers(self) -> dict[fem.Function | None, Assembler]:
        """The assemblers of the total derivatives of F and its Jacobians, keyed as in `_assemblers`."""
        forms = {None: self._form, **self._jacobian_forms}
        return _assemblers(
            {key: self._symbols.tangent(form) for key, form in forms.items() if not form.empty()}
        )


def _assemblers(forms: dict[fem.Function | None, ufl.Form]) -> dict[fem.Function | None, Assembler]:
    """Returns an assembler for each form that is not empty, under the form's key."""
    return {key: Assembler(form) for key, form in forms.items() if not form.empty()}
