"""A warning at the start, where the budget is too small for what the model offers."""

from ccray._engine.coordinator import Coordinator

_FEW_VARIABLES = 30  # with fewer, nothing else that a model could offer saves much
_LEAST_EACH = 10  # evaluations a variable, for a few steps that each need a gradient by differences
_LEAST_EACH_IN_A_FIT = 2  # for one Jacobian, and steps along it


def budget_advice(coordinator: Coordinator) -> str | None:
    problem, size, budget = coordinator.setup.problem, coordinator.free.size, coordinator.budget
    if coordinator.method.subsolver or not coordinator.method.searches or problem.black_box or size < _FEW_VARIABLES:
        return None
    has_jac = problem.jac or (problem.residuals and problem.constraints[0].jac)
    if has_jac or problem.terms or problem.reports_terms or problem.priors or problem.sparsity is not None:
        return None
    if budget >= size * (_LEAST_EACH_IN_A_FIT if problem.residuals else _LEAST_EACH):
        return None
    helps = (
        ["a prior", "jac_sparsity"] if problem.residuals else ["terms= if the cost is a sum", "least_squares for a fit"]
    )
    if not any(len(slot.shape) for slot in problem.variables.slots):
        helps.append("a shape for variables that form a field or a schedule")
    return (
        f"{budget:,} evaluations are only {budget / size:.2g} for each of {size:,} variables, so the run may end far "
        f"from a minimum. These would help: {', '.join(helps)}, or jac."
    )
