"""Times one other detector, in an environment of its own. Prints JSON.

Its arguments are the peer, and .npz files of series. Each series' first 200 rows are its reference, and
neither they nor the peer's calibration are timed.
"""

import json
import sys
import time

import numpy as np

HISTORY = 200


def alibi_detect(reference):
    import torch
    from alibi_detect.cd import MMDDriftOnline

    torch.set_num_threads(1)
    detector = MMDDriftOnline(
        reference, ert=2000, window_size=25, backend="pytorch", n_bootstraps=2500, verbose=False
    )
    return detector.predict


def river(reference):
    from river.drift import ADWIN

    detectors = [ADWIN() for _ in reference.T]
    return lambda row: [each.update(value) for each, value in zip(detectors, row.tolist(), strict=True)]


def changepoint_online(reference):
    from changepoint_online import MDFocus, MDGaussian, get_2d_pruning_dimentions

    dimensions = get_2d_pruning_dimentions(reference.shape[1])
    detector = MDFocus(MDGaussian(), pruning_params=(2, 1), pruning_dimensions=dimensions)
    return lambda row: (detector.update(row.astype(np.float64)), detector.statistic())


def microseconds(start_detector, path):
    seconds = count = 0
    for rows in np.load(path).values():
        reference, rest = np.split(rows.astype(np.float32), [HISTORY])
        update = start_detector(reference)
        start = time.thread_time()
        for row in rest:
            update(row)
        seconds, count = seconds + time.thread_time() - start, count + len(rest)
    return seconds / count * 1e6


if __name__ == "__main__":
    peer = {"alibi-detect": alibi_detect, "river": river, "changepoint-online": changepoint_online}[
        sys.argv[1]
    ]
    print(json.dumps([microseconds(peer, path) for path in sys.argv[2:]]))
