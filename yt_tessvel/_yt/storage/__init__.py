"""The HDF5 files behind `save` and `load`: their layout, safe writing and lazy reading."""
