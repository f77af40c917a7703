import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from corrcal import InputError
from corrcal.support.atomic import atomic_path
from corrcal.support.locks import locked
from corrcal.support.store import MemoryStore, Store


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(path) as temporary:
        temporary.write_text("half of the n")
        raise OSError("the disk is full")
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("kept", "old")]


class TestStore:
    @pytest.fixture
    def store(self, tmp_path):
        store = Store(tmp_path, {"beam": "airy:14"}, "start again")
        store["one"] = {"values": np.arange(100)}
        return store

    def test_a_damaged_piece_counts_as_absent(self, store, tmp_path):
        assert "one" in store
        (tmp_path / "one.npz").write_bytes((tmp_path / "one.npz").read_bytes()[:-30])
        assert "one" not in store

    def test_it_never_pickles(self, store):
        with pytest.raises(ValueError, match="pickle"):
            store["two"] = {"values": np.array([{}])}

    def test_other_settings_are_refused_by_name(self, store, tmp_path):
        with pytest.raises(InputError, match="beam was airy:14, now airy:12"):
            Store(tmp_path, {"beam": "airy:12"}, "start again")
        assert "one" in store

    def test_a_later_format_is_refused(self, store, tmp_path):
        (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 2, "settings": {}}))
        with pytest.raises(InputError, match="upgrade CorrCal"):
            Store(tmp_path, {}, "start again")

    def test_a_manifest_that_is_not_ours_stays(self, tmp_path):
        (tmp_path / "manifest.json").write_text('{"mine": 1}')
        with pytest.raises(InputError, match="did not write it"):
            Store(tmp_path, {}, "start again")

    def test_one_run_at_a_time(self, tmp_path):
        with locked(tmp_path), pytest.raises(InputError, match="another run"), locked(tmp_path):
            pass


KEYS = st.sampled_from(["time0-a", "time1-a", "refit"])
VALUES = arrays.arrays(
    st.sampled_from([bool, np.uint8, np.float32, complex]), arrays.array_shapes(min_dims=0, min_side=0)
)


@settings(max_examples=40)
@given(st.lists(st.tuples(KEYS, st.none() | VALUES), max_size=6))
def test_both_stores_hold_what_a_dictionary_would_even_when_opened_again(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("store")
    expected, in_memory = {}, MemoryStore()
    for key, values in steps:
        for store in (in_memory, Store(folder, {}, "")):
            if values is None:
                store.discard([key])
            else:
                store[key] = {"values": values}
        expected = {**expected, key: values}
    expected = {key: {"values": values} for key, values in expected.items() if values is not None}
    for store in (in_memory, Store(folder, {}, "")):
        np.testing.assert_equal({key: store[key] for key in store.names()}, expected)
