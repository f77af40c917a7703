"""Source catalogues."""

from corrcal.io.sky.catalogs.load import load_catalog, read_catalog

__all__ = ["load_catalog", "read_catalog"]
