"""A Parquet writer for the packs. pyarrow reads them, and writes every other table.

pyarrow's writer visits each value, even of a column that is constant or null, and so took a sixth of the time that a
product costs. Here numpy encodes whole columns. The references are to the Apache Parquet format specification.
"""
