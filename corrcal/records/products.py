"""pyuvdata's numbers for the products of two feeds."""

LINEAR_FEEDS = -5, -6  # xx and yy
CROSS_HANDS = -7, -8  # xy and yx
PARALLEL_HANDS = (-5, -6, -1, -2)
FEEDS_OF_CROSS_HANDS = {-7: (-5, -6), -8: (-6, -5), -3: (-1, -2), -4: (-2, -1)}
STOKES_I = 1
