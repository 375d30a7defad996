"""A second import path for the names of `worldviews.datafiles`, which released programs may use."""

from worldviews.datafiles import FILE_KEYS, Logged, read_column, read_durations, read_times
from worldviews.datafiles import model_folder as folder

__all__ = ["FILE_KEYS", "Logged", "folder", "read_column", "read_durations", "read_times"]
