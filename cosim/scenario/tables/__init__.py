"""The one reader of tables, which takes CSV, workbooks and Parquet as people save them."""

from cosim.scenario.tables.files import read_table
from cosim.scenario.tables.layout import column_key
from cosim.scenario.tables.table import Table

__all__ = ["Table", "column_key", "read_table"]
