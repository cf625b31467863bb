"""Read Parquet, whose columns carry their own types."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from stanbdctm import limits
from stanbdctm.errors import InputError
from stanbdctm.files.options import Options


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        # A run of one value takes almost no room until it is expanded.
        expanded = 8 * about.num_rows * about.num_columns
        limits.UNPACKED_BYTES.check(max(stored, expanded), options.where)
        table = file.read(use_threads=False)
        table.validate(full=True)
        names = options.distinct(table.column_names)
        # pandas' metadata would hide the columns of an index, which a formula may name.
        table = table.rename_columns(names).replace_schema_metadata()
        frame = table.to_pandas(use_threads=False)
        for name in options.text_columns.intersection(names):
            frame[name] = table[name].cast(pa.large_string()).to_pandas()
        for name in names if options.na else ():
            frame[name] = _without(frame[name], options.na)
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as almost any error of Arrow or pandas.
        raise options.error(f"this is not a readable Parquet file ({error}).") from error
    frame = frame.drop(columns=[name for name in names if name.startswith("__index_level_")])
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="line"))


def _without(column: pd.Series, na: frozenset[str]) -> pd.Series:
    codes = pd.to_numeric(pd.Series(list(na)), errors="coerce").dropna().tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column.cat.categories.intersection([*na, *codes]))
    if column.dtype.kind in "iuf":
        return column.mask(column.isin(codes))
    return column.mask(column.astype(str).isin(na))
