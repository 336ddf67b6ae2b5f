//! The thresholds of the Rust core that move p-values. Those of the Python layer are in
//! `_thresholds.py`. The settings of the flexible learner stay with it, in `flexible/`.

// Look-up relations.

/// A relation needs this many agreeing rows. Fewer may be chance, among the many keys tried.
pub const MIN_EVIDENCE: usize = 20;
/// One row in this many may disagree: a route's distance is revised, an entry is mistyped.
pub const ROWS_PER_EXCEPTION: usize = 100;

// The classes of the flexible sampler.

/// A value that this share of the rows hold is a point mass, or *atom*. It becomes a class of its
/// own, since no smooth distribution would draw it.
pub const SURE_ATOM_SHARE: f64 = 0.15;
/// So does a value with this share, if it has this many times the rows of the values near it. In a
/// column of rounded numbers every value has such a share, and none is special.
pub const MIN_ATOM_SHARE: f64 = 0.01;
pub const ATOM_CONTRAST: usize = 6;
/// Each atom costs a logistic fit, so only this many of the largest become classes.
pub const MAX_ATOMS: usize = 6;
/// A point mass also needs this many rows, or chance ties would pass for one.
pub const MIN_ATOM_ROWS: usize = 5;
/// A category with more levels than this gets an effect for each. Trees and indicators are enough
/// for fewer. `_thresholds.py` has the same number.
pub const MANY_LEVELS: usize = 12;
/// Its levels must differ by this many standard errors, since many categories are tried in each
/// fit.
pub const LEVEL_EFFECT_ERRORS: f64 = 4.0;
/// Unordered values with fewer rows are taken together, with those never seen in training.
pub const RARE_ROWS: usize = 5;
/// Values stay in one class once they hold under this many rows, which is too few to learn from.
pub const MIN_QUESTION_ROWS: usize = 20;
/// They also do once they hold under one part in this many of all rows. That bounds the number of
/// classes, and with it the memory of a plan.
pub const MIN_QUESTION_SHARE: usize = 64;
/// With more classes than this, each has too few rows for its probability to be learnt well, and
/// rows exchange only with their neighbours. With fewer, doing so only costs power.
pub const MANY_CLASSES: usize = 16;

// The donors of the flexible sampler.

/// Numbers are exchanged in pools of at least this many rows, and the square root of all rows.
/// Smaller pools make the rank test liberal on real tables, as it assumes independent rows.
pub const MIN_NUMBER_POOL: usize = 20;
/// A label has no location to carry it to a distant row, so its donors must be closer.
pub const MIN_LABEL_POOL: usize = 6;
/// A doubling of the spread parts two rows as much as this many deviations of the location.
pub const SPREAD_WEIGHT: f64 = 0.5;
/// A neighbourhood holds at least this many rows. In a smaller one a row would often draw its own
/// rare class, which lowers its importance.
pub const MIN_NEIGHBOURS: usize = 40;
/// For the same reason, it holds at least one part in this many of all rows.
pub const MIN_NEIGHBOUR_SHARE: usize = 16;

// Tests.

/// Up to this many non-zero differences, the signed-rank tail is computed exactly. Beyond it the
/// normal approximation is close.
pub const EXACT_LIMIT: usize = 50;
