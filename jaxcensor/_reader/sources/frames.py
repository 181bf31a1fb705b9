"""Tables whose columns have types: frames, mappings of columns and Parquet files."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from jaxcensor._reader.sheet import Column, Sheet, as_cells, as_stream, assemble, check_width


def read_parquet(data: bytes, max_rows: int) -> Sheet:
    """The sheet of a Parquet file."""
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(as_stream(data))
        check_length(file.metadata.num_rows, max_rows)
        check_width(len(file.schema_arrow))
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged: {error}") from None
    return read_frame(table.select([name for name in table.column_names if "__index" not in name]), 1)


def check_length(rows: int, max_rows: int) -> None:
    """Refuse a file of too many rows."""
    if rows > max_rows:
        raise ValueError(f"the file has more than the limit of {max_rows:,} rows: split it, or count equal rows")


@contextlib.contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Give one message for whatever a parser raises on a file that is cut short or garbled."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"the {kind} file is damaged, or of a version that is not known: {error}") from None


def read_frame(frame: Any, first_row: int) -> Sheet:
    """The sheet of a pandas or Polars frame, an Arrow table or a mapping of columns."""
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(allow_duplicates=True)
    if hasattr(frame, "items"):
        pairs = list(frame.items())
    else:
        table = pa.table(frame)
        pairs = list(zip(table.column_names, table.columns, strict=True))
    check_width(len(pairs))
    header, cells = [str(name) for name, _ in pairs], [as_arrow(column) for _, column in pairs]
    if len(set(map(len, cells))) > 1:
        raise ValueError(f"the columns differ in length: {dict(zip(header, map(len, cells), strict=True))}")
    notes = []
    for place, column in enumerate(cells):
        if pa.types.is_duration(column.type):
            cells[place] = pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D"), from_pandas=True)
            notes.append(f"The durations in column {header[place]!r} were read in days.")
    return assemble(list(map(Column, header, cells)), first_row, notes)


def as_arrow(column: Any) -> pa.Array:
    """A column as numbers, durations or text."""
    try:
        if not isinstance(column, pa.ChunkedArray):
            plain = np.asanyarray(column) if hasattr(column, "__dlpack__") else column
            column = pa.array(plain, from_pandas=True)
        array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if pa.types.is_floating(array.type):
            return pa.array(array.to_numpy(zero_copy_only=False).astype(float), from_pandas=True)
        if pa.types.is_integer(array.type) or pa.types.is_duration(array.type):
            return array
        if pa.types.is_decimal(array.type):
            return array.cast(pa.float64())
        return array.cast(pa.string())
    except (pa.ArrowException, OverflowError):
        values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        return as_cells([None if isinstance(value, float) and value != value else value for value in values])
