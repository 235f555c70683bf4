import numpy as np

from tests.operators.store.test_blobs import opened


def test_keys_keep_their_numbers_whether_or_not_a_tick_repeats_the_last(tmp_path):
    random, numbers, keys = np.random.default_rng(0), {}, []
    with opened(tmp_path) as store:
        for tick in range(200):
            if random.random() < 0.5:
                keys = [f"k{each}" for each in random.permutation(10 + tick // 4)[:8]]
            room = int(random.integers(3))
            refused = store.streams.beyond_cap(keys, len(numbers) + room)
            assert refused == [key for key in keys if key not in numbers][room:]
            taken = [key for key in keys if key not in refused]
            registered = store.streams.register(taken)
            assert registered.tolist() == [numbers.setdefault(key, len(numbers)) for key in taken]
            registered[:] = 0
    with opened(tmp_path) as store:
        assert store.streams.keys == list(numbers)
