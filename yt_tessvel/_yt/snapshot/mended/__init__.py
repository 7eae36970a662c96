"""The subclasses of yt's datasets that `load_snapshot` returns."""
