"""The thresholds that move p-values, each with its reason.

Those of the Rust core are in `rust/thresholds.rs`. After changing one, rerun the calibration
studies and `scripts/record-golden`. Limits that only trade time for memory stay with their code.
"""

# The kind of a column.

# A number with at most this many values is drawn as classes: a shifted and rounded residual would
# be too coarse.
FEW_LEVELS = 10
# Fewer labels than this are a category even if each is rare, as the states of a country are.
MIN_TEXT_LEVELS = 50

# A category with more levels than this gets an effect for each, as in `rust/thresholds.rs`.
MANY_LEVELS = 12

# The rows that "auto" learns from.

# A cell is wild, as a code of 999999999 is, if it lies this many times the width of its column's
# central 98% outside them. Its row would rule every regression.
WILD_WIDTHS = 100
# Copies of rows are dropped if they are more than this share of the rows.
COPIED_SHARE = 0.05
# Discrete rows count as copies if, for each row that recurs, fewer than this many rows differ from
# another in just one column. Where rows recur by chance, such near misses are the commoner.
NEAR_MISS_SHARE = 0.1

# The design matrix.

# A category with at most this many levels gets an indicator for each.
ALL_LEVELS = 64
# Beyond that, only levels with this many rows get one, since rarer ones could not be learnt.
MIN_LEVEL_ROWS = 3
# No category gets more indicators than this, since the Gram matrix grows as their square.
MAX_INDICATORS = 512

# Exact relations.

# Unexplained variance below this share is rounding, in float32 data too.
EXACT_SHARE = 1e-11
# Whole numbers can be the keys of a look-up, such as a store's number, if each value has this many
# rows. With fewer, the column is more likely a measurement that happens to identify subjects.
ROWS_PER_WHOLE_KEY = 20
# Two such columns together identify subjects sooner, so each may have only this many values.
MAX_PAIRED_WHOLE_LEVELS = 32
# A relation does not hold if more than this share of the test rows break it, and at least this
# many. The feature is then fitted again within those rows.
BROKEN_SHARE, MIN_BROKEN_ROWS = 0.05, 3
# A row breaks a linear relation if it is off by this share of the column's typical spread.
EXACT_TOLERANCE = 1e-4

# Fitting the sampler.

# A sampler is cross-fitted on this many folds, so that each fit sees four fifths of the rows.
SAMPLER_FOLDS = 5
# Each column is screened down to this many neighbours. That is enough for a check to see a narrow
# table whole, and for a screened lasso to match the full one.
NEIGHBOURS = 32
# A flexible fit sees this many other columns.
FLEXIBLE_INPUTS = 32
# A table with more columns than this may need thousands of flexible fits, so there each sees fewer.
# Its linear prediction stands in for the rest.
WIDE_TABLE_COLUMNS, WIDE_FLEXIBLE_INPUTS = 128, 12
# It also sees this many categories with over ALL_LEVELS levels, whose single levels are too rare to
# show how much it depends on them.
LARGE_CATEGORIES = 4
# A ridge of fewer terms adds nothing to a flexible fit's own. Its predictions may also be tied, and
# trees would then read the target off their correction for leverage.
MIN_RIDGE_TERMS = 32

# Choosing between the linear and the flexible sampler.

# Residuals and other columns are cut into these many bins. The twenty cells keep their expected
# counts above three from 60 rows on.
RESIDUAL_BINS, PROBE_BINS = 4, 5
# In a table of more than NEIGHBOURS design columns, a residual is checked against this many.
WIDE_CHECKED_COLUMNS = 9
# A linear fit gives way to a flexible one if its check fails at this level. One Gaussian column in
# a thousand is then fitted flexibly for nothing, which costs it little.
LINEAR_CHECK_LEVEL = 1e-3
# With fewer training rows the check has no power, and a flexible fit has nothing to learn from.
MIN_FLEXIBLE_ROWS = 60
# A nonlinear location leaves less to redraw, which costs power, while the harm of a given misfit
# grows with the number of rows. So a table with fewer rows gets one only at this level.
SMALL_TABLE_ROWS, NONLINEAR_LEVEL = 500, 1e-5

# Checking the sampler on the test rows.

# A feature is checked if any test gives it a p-value below this.
CHECKED_PVALUE = 0.1
# A sampler that explains less than this share of a feature in the test rows is far worse than their
# mean would be, and is doubtful whatever else the check finds. That takes this many rows, since a
# few far-out values can make a right sampler look as bad.
WORSE_THAN_MEAN, MIN_TELLING_ROWS = -0.5, 20
# Normal scores of the evidence of a misfit. Beyond the first, a feature also takes the projected
# covariance test, which costs real tables under a point of power. Only beyond the second can it be
# refitted or flagged.
SOME_MISFIT, CLEAR_MISFIT = 2.0, 3.0
# If the other columns predict this share of the leads, a fit within the test rows may do better.
# A smaller misfit is more likely the learner's limit, which fewer rows would only make worse.
STALE_SHARE = 0.05
# With this share the importance itself misleads, so the feature is flagged whatever its p-value.
GROSS_SHARE = 0.25
# A discovery is flagged unless it would survive this many times the harm that was measured.
HARM_MARGIN = 2.0
# Values cluster by a category beyond this normal score. Among many categories, chance may reach the
# bar only this often.
CLUSTERED, CLUSTERED_LEVEL = 3.0, 0.005
# A feature is tested within the levels of at most this many categories, since each uses up rows.
# `rust/fixed_effects.rs` has the same number.
MAX_ABSORBED = 3
# A category is thin if more than this share of the test rows are in levels with fewer rows than
# this. No sampler can learn such levels well.
THIN_SHARE, THIN_LEVEL_ROWS = 0.02, 5
# A doubt about a feature is worth a warning only if its p-value is below this.
SIGNIFICANT = 0.05

# Time.

# A long-run variance is the mean of one slow cosine for this many independent rows, and of at least
# this many. More would reach frequencies at which the dependence has faded, and miss part of it.
ROWS_PER_COSINE, MIN_COSINES = 4, 4
# Rows with no time get a warning if their order raises a test's variance by this factor, at which
# a level of 5% becomes 9%. The feature and the residuals must both cluster in runs of these rows.
ORDER_INFLATION, ORDER_RUN_ROWS = 1.5, 20
# Under forward splits, a column with this share of its variance between groups identifies them.
TRAIT_SHARE = 0.5

# The tests.

# With fewer changed rows than this, or more skew, the rank statistic is too far from normal, and
# Wilcoxon's test takes its place.
RANK_MIN_ROWS, RANK_MAX_SKEW = 30, 1.0
# A fold's p-value is cut off here, since 1 would count as infinite evidence for the null.
MAX_FOLD_PVALUE = 0.99

# The projected covariance test.

# In a hierarchy, a single column takes the test if the others explain more than this share of it.
# Below that, it is drawn well enough.
CLOSELY_TIED = 0.5
# Each regression sees this many outside columns, those most associated with y or the predictions.
REGRESSION_INPUTS = 96
# Of a model with more outputs than this, a feature is tested on those that it moves most.
COVARIANCE_OUTPUTS = 8
# More labelled training rows than this hardly improve the small regressions.
COVARIANCE_TRAINING_ROWS = 20_000
# The model's predictions, averaged over the draws, carry the sampler's error. So they help to
# predict y only where their error is under this share of the regression's.
CLEARLY_BETTER = 0.9
# Residuals are cut off at this multiple of their mean size, as the learner's own loss does.
RESIDUAL_CLIP = 2.0

# Comparisons.

# A result with the weight of fewer rows or groups than this is left out of the tests.
MIN_COMPARED_ROWS, MIN_COMPARED_GROUPS = 30, 5
# Real groups are unequal. Those that rule a variance are taken to have this multiple of the weight
# that the effective number of groups implies.
GROUP_LEVERAGE = 2.0
# No normalized value is surer than this, or the rounding of predictions would be a difference.
LEAST_ERROR = 1e-6
# Each fit of a surrogate gives other shares. The deviation of a share is taken as this multiple of
# the geometric mean of its size and of what its surrogate misses.
SURROGATE_NOISE = 0.15
# Each seed gives another fit of the sampler. On real tables that moved an importance by up to this
# multiple of its standard error, which pairing does not cancel.
SAMPLER_NOISE = 0.5
