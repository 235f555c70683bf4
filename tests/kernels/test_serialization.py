import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays

from gstream_kernels.errors import InputError
from gstream_kernels.serialization import pack, unpack


def again(state, **options):
    return unpack(pack(state), "This", "trace", **options)


@pytest.mark.parametrize("copy", [True, False])
@given(array=arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_any_array_comes_back_bit_for_bit(array, copy):
    found = again({"odd": np.arange(3, dtype=np.uint8), "in": [{"array": array.T}]}, copy=copy)["in"][0][
        "array"
    ]
    expected = array.T.astype(array.dtype.newbyteorder("<"))
    assert (found.dtype, found.shape, found.tobytes()) == (expected.dtype, expected.shape, expected.tobytes())
    assert found.flags.aligned
    assert found.flags.writeable == copy


@pytest.mark.parametrize("value", [1.0, 0.0, -0.0, np.nan])
def test_a_repeated_value_is_stored_once(value):
    array = np.full((1000, 3), value)
    assert len(pack({"array": array})) < 100
    assert again({"array": array})["array"].tobytes() == array.tobytes()
    assert again({"array": array})["array"].flags.c_contiguous


@pytest.mark.parametrize("values", [[0.0, -0.0, 0.0], [-0.0, 0.0, -0.0], [np.nan, -np.nan, np.nan]])
def test_values_that_differ_only_in_their_sign_bit_are_not_repeats(values):
    assert again({"array": np.array(values)})["array"].tobytes() == np.array(values).tobytes()


def test_arrays_can_be_read_where_they_lie():
    data = pack({"array": np.arange(100.0)})
    for copy in True, False:
        found = unpack(data, "This", "trace", copy=copy)["array"]
        assert np.shares_memory(found, np.frombuffer(data, np.uint8)) != copy


@pytest.mark.parametrize("version", [0, 1])
def test_damage_cannot_pass_for_an_older_version(version):
    data = pack({"count": 1})
    with pytest.raises(InputError, match="This is damaged"):
        unpack(data[:8] + bytes([version]) + data[9:], "This", "trace")


@pytest.mark.parametrize("rows", [3, 5000])
@pytest.mark.parametrize("dtype", ["u1", ">i4", "f8"])
def test_small_and_large_arrays_are_stored_alike(rows, dtype):
    ones = np.ones((rows, 7), dtype)
    odd = ones.copy()
    odd[1, 3] = 2
    for array in ones, odd, odd.T, odd[:, 3]:
        np.testing.assert_array_equal(unpack(pack({"a": array}), "This", "receipt")["a"], array)
    assert len(pack({"a": ones})) < 100
