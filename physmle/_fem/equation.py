"""One discrete equation F(u, z; θ) = 0: its solution, its Jacobians, and their derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from physmle._arrays import Array
from physmle._errors import InputError, NumericalError
from physmle._fem import compat
from physmle._fem.assembly import Assembler
from physmle._fem.conditions import constraints
from physmle._fem.symbols import Symbols
from physmle._parallel import world
from physmle._solvers.petsc import BlockSolver, SolverOptions, petsc_matrix, set_direct


class Equation:
    """Works on the values that the dolfinx Functions hold at the time of each call."""

    def __init__(
        self, form: Any, unknown: Any, bcs: Sequence[Any], options: SolverOptions, symbols: Symbols
    ) -> None:
        self.unknown, self._options, self._symbols = unknown, options, symbols
        self._form = _with_fixed_rules(form, symbols)
        self._forms = {
            each: expand_derivatives(ufl.derivative(self._form, each, ufl.TrialFunction(each.function_space)))
            for each in symbols.inputs(self._form)
        }
        if unknown not in self._forms:
            raise InputError("a PDE's residual does not contain its unknown")
        self._constraints = [each for bc in bcs for each in constraints(bc, unknown, symbols)]
        expressions = [each.expression for each in self._constraints if each.expression]
        self.inputs = list(
            dict.fromkeys([*self._forms, *(each for value in expressions for each in value.inputs)])
        )
        self.parameters = set(symbols.parameters_in(self._form)).union(
            *(each.parameters for each in expressions)
        )
        self.is_linear = all(each.is_linear for each in expressions) and not any(
            map(symbols.inputs, self._forms.values())
        )
        self._needs_newton = unknown in symbols.inputs(self._forms[unknown]) or any(
            unknown in each.inputs for each in expressions
        )
        # The last condition on an unknown wins, as in dolfinx.
        self._owner = np.full(len(unknown.x.array), -1)
        for index, constraint in enumerate(self._constraints):
            self._owner[constraint.dofs] = index
        self._solver: BlockSolver | None = None

    def residual(self, tangent: bool = False) -> Array:
        """F, or its total derivative along the chosen parameter with the unknown's slope at zero."""
        assembler = (self._tangents if tangent else self._assemblers).get(None)
        values = assembler.vector() if assembler else np.zeros(len(self._owner))
        for each in self._constraints:
            if each.expression:
                wanted = each.expression.value(tangent=tangent)
            else:
                wanted = np.zeros(len(each.dofs)) if tangent or each.fixed is None else each.fixed
            values[each.dofs] = (0 if tangent else self.unknown.x.array[each.dofs]) - wanted
        return values

    def jacobian(self, function: Any, tangent: bool = False) -> Any:
        """∂F/∂function as a sparse matrix, or its total derivative along the chosen parameter."""
        size, assembler = len(self._owner), (self._tangents if tangent else self._assemblers).get(function)
        matrix = assembler.matrix() if assembler else scipy.sparse.csr_array((size, len(function.x.array)))
        if not self._constraints:
            return matrix
        matrix.data[np.repeat(self._owner >= 0, np.diff(matrix.indptr))] = 0
        if function is self.unknown and not tangent:
            matrix = matrix + scipy.sparse.diags_array(1.0 * (self._owner >= 0))
        for index, each in enumerate(self._constraints):
            if (
                each.expression
                and (rows := each.expression.jacobians(tangent=tangent).get(function)) is not None
            ):
                entries = (1.0 * (self._owner[each.dofs] == index), (each.dofs, np.arange(len(each.dofs))))
                matrix = matrix - scipy.sparse.csr_array(entries, shape=(size, len(each.dofs))) @ rows
        return matrix.tocsr()

    def solve(self, package: str) -> BlockSolver:
        """Leaves the solution in the unknown, and returns a solver for the Jacobian there."""
        if self._needs_newton:
            self._newton()
        matrix, last = self.jacobian(self.unknown), self._solver
        if last is None or (last.matrix != matrix).nnz:
            last = self._solver = BlockSolver(matrix, self._options, package=package, team=world().solvers())
        # For a nonlinear equation, this last step takes the error down to rounding.
        self.unknown.x.array[:] -= last.solve(self.residual()[:, None])[:, 0]
        if not np.isfinite(self.unknown.x.array).all():
            raise NumericalError(f"the solution of PDE -{self._options.prefix} is not finite")
        return last

    def _newton(self) -> None:
        state = self.unknown.x.array

        def residual(snes: Any, x: Any, out: Any) -> None:
            state[:] = x.array_r
            out.array[:] = self.residual()

        def jacobian(snes: Any, x: Any, out: Any, preconditioner: Any) -> None:
            state[:] = x.array_r
            fresh = self.jacobian(self.unknown)
            out.zeroEntries()
            out.setValuesCSR(
                fresh.indptr.astype(PETSc.IntType), fresh.indices.astype(PETSc.IntType), fresh.data
            )
            out.assemble()

        snes, matrix = PETSc.SNES().create(PETSc.COMM_SELF), petsc_matrix(self.jacobian(self.unknown))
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
        state[:], reason = x.array_r, snes.getConvergedReason()
        for each in (snes, matrix, x, work):
            each.destroy()
        for _ in range(8 if reason > 0 else 1):
            step = BlockSolver(self.jacobian(self.unknown), self._options, team=world().solvers()).solve(
                self.residual()[:, None]
            )[:, 0]
            state -= step
            if np.abs(step).max() <= 1e-8 * np.abs(state).max():
                return
        names = {value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
        raise NumericalError(
            f"Newton's method failed on PDE -{self._options.prefix} (SNES: {names.get(reason, reason)})"
        )

    @cached_property
    def _assemblers(self) -> dict[Any, Assembler]:
        return _assemblers({None: self._form, **self._forms})

    @cached_property
    def _tangents(self) -> dict[Any, Assembler]:
        forms = {None: self._form, **self._forms}
        return _assemblers(
            {key: self._symbols.tangent(form) for key, form in forms.items() if not form.empty()}
        )


def _assemblers(forms: dict[Any, Any]) -> dict[Any, Assembler]:
    return {key: Assembler(form) for key, form in forms.items() if not form.empty()}


def _with_fixed_rules(form: Any, symbols: Symbols) -> Any:
    """Pins each integral's quadrature, and resolves its tags.

    Left to FFCx, a derived form could get another rule than F, and would not be its derivative.
    """
    domain = symbols.domain
    ids: dict[str, dict[Any, int]] = {}
    integrals = []
    for integral in form.integrals():
        metadata, where = dict(integral.metadata()), integral.subdomain_id()
        degree = estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))
        metadata.setdefault("quadrature_degree", int(np.max(degree)) + (0 if domain.is_affine else 2))
        if isinstance(tags := integral.subdomain_data(), TagSet) or (tags is None and where != "everywhere"):
            chosen = tags.tags if tags else tuple(np.atleast_1d(where).tolist())
            known = ids.setdefault(integral.integral_type(), {})
            where, tags = known.setdefault(chosen, len(known) + 1), None
        integrals.append((integral, metadata, where, tags))
    # Explicit lists of entities, unlike MeshTags, let tagged parts overlap.
    data = {
        kind: [(number, _entities(symbols, kind, tags)) for tags, number in known.items()]
        for kind, known in ids.items()
    }
    return ufl.Form(
        [
            each.reconstruct(
                metadata=metadata, subdomain_id=where, subdomain_data=tags or data.get(each.integral_type())
            )
            for each, metadata, where, tags in integrals
        ]
    )


class TagSet:
    """Marks a measure as being over the parts of the mesh with these tags."""

    def __init__(self, tags: Sequence[int | str]) -> None:
        self.tags = tuple(tags)

    def ufl_id(self) -> int:
        return id(self)


def _entities(symbols: Symbols, kind: str, tags: Sequence[int | str]) -> Array:
    domain = symbols.domain
    if kind == "cell":
        return domain.tagged(domain.dimension, tags)
    facets = domain.tagged(domain.dimension - 1, tags)
    domain.mesh.topology.create_connectivity(domain.dimension, domain.dimension - 1)
    return compat.integration_entities(domain.mesh, getattr(dolfinx.fem.IntegralType, kind), facets)
