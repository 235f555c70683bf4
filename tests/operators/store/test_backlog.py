import numpy as np

from gstream_operators.buckets.partials import Partials
from tests.operators.store.test_blobs import opened


def test_a_step_takes_the_rows_as_they_were_stored_though_their_array_is_filled_again(tmp_path):
    values = np.random.default_rng(0).standard_normal((5000, 100), np.float32)
    stored = values.copy()
    with opened(tmp_path) as store:
        with store.transaction():
            store.backlog.add(0, Partials(np.arange(5000, dtype=np.int32), np.zeros(5000, np.int64), values))
        values[:] = 0
        step = store.backlog.take(1)
        np.testing.assert_array_equal(step.partials.values, stored)
        np.testing.assert_equal(vars(step.partials), vars(store.backlog.rows_of(step.parts)))
