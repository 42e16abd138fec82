"""The probed information, against a known spectrum."""

import numpy as np
import pytest
import scipy.fft

import oracle
from physmle._engines.probes import information
from physmle._hodlr.tree import Tree
from physmle._runtime.team import ALONE


@pytest.mark.parametrize("batch", [4, 32])
def test_a_weak_direction_takes_few_probes_in_batches_of_any_size(batch):
    size, widths = 3000, []
    spectra = np.array([np.ones(size), 1 + 1 / (3 + np.arange(size))])

    def apply(probes):
        widths.append(probes.shape[1])
        return scipy.fft.idct(
            spectra[:, :, None] * scipy.fft.dct(probes, axis=0, norm="ortho"), axis=1, norm="ortho"
        )

    found, warnings = information.refine(
        information.SignProbes(apply, Tree(np.zeros((size, 1)), ALONE, size), 0, batch)
    )
    assert oracle.information_error(found, spectra @ spectra.T) < 0.05 and not warnings
    assert max(widths) == batch and sum(widths) < 200
