"""Survey tables as people have them, read into `Observations` and written out again.

files (raw cells) → table (columns) → layouts, with times and answers (cumulative shares) → assemble.
"""

from .reader import read_table
from .times.dates import parse_times
from .writing import to_frame, write_csv

__all__ = ["parse_times", "read_table", "to_frame", "write_csv"]
