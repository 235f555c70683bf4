"""Columns whose every value is a vector, a matrix or an image."""

import json
import math

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gstream_operators.values.limits import MAX_NESTING
from gstream_operators.values.numbers import as_text

Shape = tuple[int, ...]


def list_type(shape: Shape) -> pl.DataType:
    """Float64 within as many lists as the shape has axes."""
    return pl.List(list_type(shape[1:])) if shape else pl.Float64()


def holds_numbers(dtype: pl.DataType) -> bool:
    while isinstance(dtype, pl.List | pl.Array):
        dtype = dtype.inner  # type: ignore[assignment]
    return dtype.is_numeric() or dtype == pl.Boolean


def common_shape(column: pl.Series) -> Shape | None:
    """The shape of most of a column's first values, or None unless those are lists of numbers."""
    values = column.drop_nulls().head(25)
    if isinstance(column.dtype, pl.Array) and holds_numbers(column.dtype) and column.dtype.inner != pl.List:
        return tuple(column.dtype.shape)
    if not (column.dtype == pl.String or (column.dtype.is_nested() and holds_numbers(column.dtype))):
        return None
    arrays = (_to_array(value) for value in values.to_list())
    shapes = [array.shape for array in arrays if array is not None and array.ndim and array.size]
    return max(shapes, key=shapes.count) if 2 * len(shapes) > len(values) else None


def to_matrix(column: pl.Series, shape: Shape) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """One flat row for each value, and which values have another shape. What is missing is NaN."""
    width = math.prod(shape)
    flat = _flatten(column, shape)
    if flat is not None:
        return flat.cast(pl.Float64).to_numpy().reshape(len(column), width), np.zeros(len(column), np.bool_)
    matrix = np.full((len(column), width), np.nan)
    misshapen = np.zeros(len(column), np.bool_)
    for row, value in enumerate((as_text(column) if column.dtype.is_temporal() else column).to_list()):
        array = _to_array(value)
        if array is not None and array.shape == shape:
            matrix[row] = array.ravel()
        else:
            misshapen[row] = value is not None
    return matrix, misshapen


def as_singles(column: pl.Series, shape: Shape) -> NDArray[np.float32] | None:
    """One flat row for each value, if all have the shape and are in single precision. It may be no copy."""
    inner = column.dtype
    while isinstance(inner, pl.List | pl.Array):
        inner = inner.inner  # type: ignore[assignment]
    flat = _flatten(column, shape) if inner == pl.Float32 else None
    return None if flat is None else flat.to_numpy().reshape(len(column), math.prod(shape))


def _flatten(column: pl.Series, shape: Shape) -> pl.Series | None:
    """All the numbers in order, provided that every value has the shape."""
    for length in shape:
        if column.has_nulls():
            return None
        if isinstance(column.dtype, pl.Array) and column.dtype.size == length:
            column = column.arr.explode()
        elif isinstance(column.dtype, pl.List) and (column.list.len() == length).all():
            column = column.list.explode()
        else:
            return None
    return column if column.dtype.is_numeric() or column.dtype == pl.Boolean else None


def _to_array(value: object) -> NDArray[np.float64] | None:
    try:
        if isinstance(value, str):
            text = value.strip()
            if not text.startswith("[") or text.startswith("[" * MAX_NESTING):
                return None
            value = json.loads(text)
        return None if value is None else np.array(value, dtype=np.float64)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return None
