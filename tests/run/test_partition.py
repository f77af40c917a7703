"""Properties of the division of a run, over cadences and options that hypothesis makes up."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from corrcal.array.groups import find_groups
from corrcal.io.visibilities.joining import open_observation
from corrcal.run.options import make_options
from corrcal.run.partition import make_partition
from corrcal.run.selection import Selection, select_terms
from helpers.observing import simulated

GAPS = st.lists(st.sampled_from([10.0, 10.0, 10.0, 21.5, 400.0, 9000.0]), min_size=1, max_size=60)
OPTIONS = st.builds(
    make_options,
    smooth=st.booleans(),
    solution_interval=st.sampled_from([None, 25.0, 2000.0]),
    chunk_channels=st.integers(1, 20),
)


@cache
def observation():
    return open_observation([simulated().uvdata])


def partition_of(gaps, options):
    times = observation().times[0] + np.cumsum(gaps) / 86400
    night = replace(observation(), times=times, integration_times=np.full(len(times), 10.0))
    selection = Selection(np.arange(len(times)), np.arange(16), [-5])
    return make_partition(
        night, selection, find_groups(night.positions), select_terms(night, options, False), options.chunk_channels
    )


@given(GAPS, OPTIONS)
def test_every_time_and_channel_is_solved_once(gaps, options):
    partition = partition_of(gaps, options)
    windows = [window for span in partition.spans for window in span.windows]
    assert np.concatenate([partition.times(window) for window in windows]).tolist() == list(range(len(gaps)))
    counts = np.zeros((len(gaps), 16))
    for task in (task for stretch in partition.stretches for task in partition.tasks(stretch)):
        for block in (block for chain in task for block in chain):
            counts[partition.pools[block.pool], block.start : block.stop] += 1
            assert block.stop - block.start <= options.chunk_channels
    assert (counts == 1).all()
    assert all(partition.intervals[first[-1]] < partition.intervals[second[0]] for first, second in pairwise(windows))


@given(GAPS, GAPS, OPTIONS)
def test_later_times_change_only_the_last_two_spans(gaps, more, options):
    before, after = (partition_of(steps, options).spans for steps in (gaps, gaps + more))
    assert before[:-2] == after[: len(before[:-2])]
