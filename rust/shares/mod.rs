//! The regressions of a model's predictions on subsets of its features, which shares are made of.
//!
//! Boosted `trees` are taken apart into `terms`, each of which reads a known set of features. The
//! fit on a subset is the least-squares fit on the terms that it holds, and one factorisation gives
//! the fits on all the prefixes of an ordering (`nested`). A curve then takes each fit's scores to
//! the scale of the predictions (`calibration`).

mod calibration;
mod nested;
mod terms;
mod trees;

pub use calibration::{Calibration, predict};
pub use nested::{Moments, NestedFit};
pub use terms::{MAX_FEATURES, Terms};
pub use trees::{BinnedColumn, Boosting, MAX_ROWS, boost};
