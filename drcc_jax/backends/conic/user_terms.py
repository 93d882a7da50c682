"""Users' own CVXPY constraints and costs, and the checks on them."""

import cvxpy as cp

from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import Dispatch, Term

_SIGNS = {"nonneg", "nonpos", "pos", "neg"}


class UserTerms:
    """The result of calling the user's two functions on the dispatch.

    Attributes:
        caps: the names of the parameters that only bound inequalities, and so may be infinite.
    """

    def __init__(
        self,
        dispatch: Dispatch,
        constraints: Term | None,
        cost: Term | None,
    ) -> None:
        if not all(function is None or callable(function) for function in (constraints, cost)):
            raise InputError("constraints= and cost= take functions, such as lambda d: [...].")
        given = constraints(dispatch) if constraints else []
        self.constraints = list(given) if isinstance(given, list | tuple) else [given]
        self.cost = cp.Constant(0) + (cost(dispatch) if cost else 0)
        for constraint in self.constraints:
            if not isinstance(constraint, cp.Constraint):
                raise InputError(f"constraints= gave {constraint!r}, not a CVXPY constraint.")
        if not self.cost.is_scalar():
            raise InputError(f"cost= gave shape {self.cost.shape}; sum it to one number.")

        problem = cp.Problem(cp.Minimize(self.cost), self.constraints)
        if problem.is_mixed_integer():
            raise InputError(
                "The added CVXPY terms have integer variables, which have no gradient."
            )
        if not problem.is_dcp():
            raise InputError("The added CVXPY terms are not convex by CVXPY's DCP rules.")
        if not problem.is_dpp():
            raise InputError("The added CVXPY terms use a parameter against CVXPY's DPP rules.")
        self.parameters = {parameter.name(): parameter for parameter in problem.parameters()}
        if len(self.parameters) < len(problem.parameters()):
            raise InputError("Two CVXPY parameters have the same name.")
        for name, parameter in self.parameters.items():
            for attribute, value in parameter.attributes.items():
                if attribute not in _SIGNS and value is not None and value is not False:
                    raise InputError(f"The CVXPY parameter {name!r} may not have {attribute}=.")
        others = [self.cost]
        for constraint in self.constraints:
            is_bound = isinstance(constraint, cp.constraints.Inequality)
            others += [side for side in constraint.args if side.variables() or not is_bound]
        self.caps = self.parameters.keys() - {
            parameter.name() for part in others for parameter in part.parameters()
        }
