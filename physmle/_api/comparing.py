"""The public function `compare`, the likelihood-ratio test of two nested fits."""

from physmle._api.fit_result import Fit
from physmle._api.predicting import load
from physmle._io.writing.files import PathLike
from physmle._messages.keywords import shares_keywords_with, suggests_keywords
from physmle._results.comparison import Comparison, likelihood_ratio_test
from physmle._runtime.team import Communicator


@suggests_keywords
@shares_keywords_with(load)
def compare(first: Fit | PathLike, second: Fit | PathLike, *, comm: Communicator = None) -> Comparison:
    """The likelihood-ratio test of two nested fits to the same data, given in either order.

    It is collective only if it has a file to load.

    Args:
        first: A `Fit`, or the path of a saved one.
        second: Another, of the same data.

    Returns:
        An object with `statistic`, `statistic_error`, `added`, `p_value`, `aic_change` and `warnings`.

    Raises:
        InputError: If the likelihoods cannot be compared, or one fit does not estimate all that the
            other does.

    Example:
        >>> level = physmle.fit("matern", survey, cell_size=0.1)
        >>> sloping = physmle.fit("matern", survey, cell_size=0.1, mean="linear")
        >>> physmle.compare(level, sloping).added
        ['x', 'y']
    """
    return likelihood_ratio_test(
        *(fit if isinstance(fit, Fit) else load(fit, comm=comm) for fit in (first, second))
    )
