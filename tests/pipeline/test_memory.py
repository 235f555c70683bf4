"""A live run whose source never pauses, so that the source is faster than all that comes after it."""

import asyncio
import gc
import time

import numpy as np
import polars as pl
import psutil
import pytest

from tests.delivery.servers import Receiver
from tests.pipeline.helpers import DETECTOR, summary, watched

KEYS, WIDTH, TICKS = 10, 2000, 1000
TICK_BYTES = KEYS * WIDTH * 8
MEGABYTE = 2**20


def shard_actors():
    return [each for each in psutil.Process().children(recursive=True) if "ray::Shard" in each.name()]


def private_bytes():
    gc.collect()
    return sum(process.memory_full_info().uss for process in [psutil.Process(), *shard_actors()])


@pytest.mark.usefixtures("_ray")
def test_memory_stays_flat_over_ten_times_the_run_with_a_slow_receiver_and_a_frozen_actor(tmp_path):
    random, sizes, produced = np.random.default_rng(0), {}, [0]

    async def freeze_the_actor():
        [actor] = shard_actors()
        actor.suspend()
        before = produced[0]
        await asyncio.sleep(2)
        sizes["frozen"], sizes["read ahead"] = private_bytes(), produced[0] - before
        actor.resume()

    async def ticks():
        for tick in range(TICKS):
            values = random.normal(size=(KEYS, WIDTH)) + tick // 40 % 2
            yield pl.DataFrame({"t": tick, "key": range(KEYS), "x": values})
            produced[0] += 1
            if tick == TICKS // 10:
                sizes["short"] = private_bytes()
            elif tick == TICKS // 2:
                freezing = asyncio.create_task(freeze_the_actor())
        await freezing
        sizes["long"], sizes["waiting"] = private_bytes(), summary(tmp_path).notices_waiting["webhook"]
        slow[0] = False

    slow = [True]
    with Receiver(lambda body: time.sleep(slow[0]) or 200) as receiver:
        watched(ticks(), time="t", key="key", workers=1, out=tmp_path, webhook=receiver.url, **DETECTOR)

    assert sizes["waiting"] > 100
    assert sizes["read ahead"] <= 12
    allowed = TICKS * TICK_BYTES / 4  # Keeping what passed through would take four times this.
    assert max(sizes["long"], sizes["frozen"]) - sizes["short"] < allowed
    assert summary(tmp_path).observations == KEYS * TICKS
