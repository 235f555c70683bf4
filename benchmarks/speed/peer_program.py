"""Times one other detector at d = 100, in an environment of its own. Prints JSON."""

import json
import sys
import time

import numpy as np

random = np.random.default_rng(0)


def alibi_detect():
    import torch
    from alibi_detect.cd import MMDDriftOnline

    torch.set_num_threads(1)
    reference = random.normal(size=(200, 100)).astype(np.float32)
    detector = MMDDriftOnline(
        reference, ert=2000, window_size=25, backend="pytorch", n_bootstraps=20000, verbose=False
    )
    return lambda row: detector.predict(row.astype(np.float32))


def river():
    from river.drift import ADWIN

    detectors = [ADWIN() for _ in range(100)]
    return lambda row: [each.update(value) for each, value in zip(detectors, row.tolist(), strict=True)]


def changepoint_online():
    from changepoint_online import MDFocus, MDGaussian, get_2d_pruning_dimentions

    detector = MDFocus(MDGaussian(), pruning_params=(2, 1), pruning_dimensions=get_2d_pruning_dimentions(100))
    return lambda row: (detector.update(row), detector.statistic())


def main():
    start = time.process_time()
    update = {"alibi-detect": alibi_detect, "river": river, "changepoint-online": changepoint_online}[
        sys.argv[1]
    ]()
    setup, rounds = time.process_time() - start, []
    for rows in random.normal(size=(5, 1000, 100)):
        start = time.perf_counter()
        for row in rows:
            update(row)
        rounds.append((time.perf_counter() - start) / len(rows) * 1e6)
    print(json.dumps({"setup_seconds": setup, "microseconds": min(rounds)}))


if __name__ == "__main__":
    main()
