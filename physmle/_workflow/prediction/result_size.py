"""Refuses a prediction whose result would not fit in memory, before any of it is computed."""

from physmle._engines.memory import memory_budget
from physmle._messages.errors import argument
from physmle._runtime.memory import require_memory
from physmle._runtime.team import current_team
from physmle._workflow.prediction.options import PredictOptions

# While it is computed and written, a result takes about so many bytes for each number.
_VALUE_BYTES = 40


def require_room_for_result(
    rows: int, outputs: int, options: PredictOptions, max_memory: float | None
) -> None:
    """Raises an InputError if the columns of these rows and outputs would not fit in memory. Collective."""
    team = current_team()
    budget = memory_budget(team, max_memory)
    columns = outputs * (2 + len(options.quantiles) + len(options.above) + options.draws)
    with team.together():
        require_memory(
            rows * columns * _VALUE_BYTES,
            f"a prediction of {rows:,} rows and {columns:,} columns",
            f"ask for fewer points or {argument('draws')}",
            budget.limit / budget.ranks_per_machine,
        )
