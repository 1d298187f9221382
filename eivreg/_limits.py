"""The sizes past which an input is refused at once. docs/limits.md gives the same table."""

# The algebra keeps about ten square matrices of this order: 1.3 GB.
COLUMNS = 4000
TERMS = 4000
DEGREE = 6
# The sampling covariance of a misclassification matrix takes memory of order CLASSES cubed.
CLASSES = 200
# In a GLM or Cox's model each row is fitted once for each combination of true classes.
COPIES = 20
VALIDATED_CLASSES = 500
# The per-row error covariances stored for interactions with misclassified variables: 2 GB.
ERROR_ENTRIES = 250_000_000
# Each pair of absorbed factors has a table of its own.
ABSORBED = 20
PANEL_INSTRUMENTS = 200
CUMULANT_ORDER = 10
CUMULANT_EQUATIONS = 200
JACKKNIFE_FITS = 20_000
DRAWS = 10_000_000
# `bias_at` runs a bootstrap by default only up to this many rows.
UNASKED_BOOTSTRAP = 20_000
# The parameters of a curve. Each costs two evaluations for every derivative.
PARAMETERS = 50
