"""Tables in and out of files."""

from stanbdctm.files.atomic import atomic_path, replace_only
from stanbdctm.files.reading import read_table
from stanbdctm.files.writing import write_csv

__all__ = ["atomic_path", "read_table", "replace_only", "write_csv"]
