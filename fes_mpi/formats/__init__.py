"""Numbers, tables and plain HDF5, for data files and solver files alike."""
