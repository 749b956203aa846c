"""Reading tables of returns as people have them, and writing results."""

from jaxquad._io.reader import read_returns
from jaxquad._io.writer import write_csv, write_table

__all__ = ["read_returns", "write_csv", "write_table"]
