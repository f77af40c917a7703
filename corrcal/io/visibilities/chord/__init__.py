"""The files of CHORD's correlator, as kotekan's stage hdf5N2Write makes them."""
