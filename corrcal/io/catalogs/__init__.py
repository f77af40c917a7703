"""Source catalogues."""

from corrcal.io.catalogs.load import load_catalog, read_catalog

__all__ = ["load_catalog", "read_catalog"]
