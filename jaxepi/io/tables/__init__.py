"""Users' tables: one reader for all of them, and the CSV writer."""

from jaxepi.io.tables.cells import TableWarning
from jaxepi.io.tables.reading import read_table
from jaxepi.io.tables.table import Table
from jaxepi.io.tables.writing import check_output_path, print_csv, write_csv

__all__ = ["Table", "TableWarning", "check_output_path", "print_csv", "read_table", "write_csv"]
