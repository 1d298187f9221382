"""The geometry of a curve among points with error bars, and its least squares."""
