"""Reading catalogues, maps, spectra and beams."""
