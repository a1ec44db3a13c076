"""Recordings, logs and tables, read as a stream of messages and readings."""

from kalmq.files.messages import MessageFile
from kalmq.files.options import FileError, FileOptions
from kalmq.files.readings import Batch, ReadingFile, load_readings

__all__ = ["Batch", "FileError", "FileOptions", "MessageFile", "ReadingFile", "load_readings"]
