"""Read Parquet and Feather, whose columns carry their own types."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from stanbdctm import limits
from stanbdctm.files.options import Options
from stanbdctm.tables.table import with_sorted_levels


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        # A run of one value takes almost no room until it is expanded.
        expanded = 8 * about.num_rows * about.num_columns
        limits.UNPACKED_BYTES.check(max(stored, expanded), options.where)
        # Parquet's dates are Python objects, which programs rely on.
        return _to_frame(file.read(use_threads=False), options, date_as_object=True)


def read_feather(data: bytes, options: Options) -> pd.DataFrame:
    with options.reading("Feather file"):
        file = pa.ipc.open_file(data, options=pa.ipc.IpcReadOptions(use_threads=False))
        batches, size = [], 0
        for number in range(file.num_record_batches):
            batches.append(batch := file.get_batch(number))
            size += max(batch.get_total_buffer_size(), 8 * batch.num_rows * batch.num_columns)
            limits.UNPACKED_BYTES.check(size, options.where)
        return _to_frame(pa.Table.from_batches(batches, file.schema), options, date_as_object=False)


def _to_frame(table: pa.Table, options: Options, date_as_object: bool) -> pd.DataFrame:
    table.validate(full=True)
    names = options.distinct(table.column_names)
    from_pandas = table.schema.pandas_metadata
    # pandas' metadata would hide the columns of an index, which a formula may name.
    table = table.rename_columns(names).replace_schema_metadata()
    table = table.cast(pa.schema(map(_signed, table.schema)))
    frame = table.to_pandas(use_threads=False, date_as_object=date_as_object)
    frame = frame if from_pandas else with_sorted_levels(frame)
    for name in options.text_columns.intersection(names):
        frame[name] = table[name].cast(pa.large_string()).to_pandas()
    for name in names if options.na else ():
        frame[name] = options.without_na(frame[name])
    frame = frame.drop(columns=[name for name in names if name.startswith("__index_level_")])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="line"))


def _signed(field: pa.Field) -> pa.Field:
    """polars numbers its categories without a sign, which older pyarrow cannot hand to pandas."""
    kind = field.type
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return field.with_type(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    return field
