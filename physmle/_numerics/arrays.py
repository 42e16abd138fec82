"""The array types of all annotations."""

from typing import Any, TypeAlias

import scipy.sparse
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
SparseMatrix: TypeAlias = scipy.sparse.csr_array
