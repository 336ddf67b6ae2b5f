//! The flexible sampler: each feature's distribution given a few other columns, whatever its kind.
//!
//! One learner (`learner`: `additive` terms, level `effects`, products of `pairs`, then `boosting`)
//! serves every part of a distribution: which class a row falls in (`classes`), and where a number
//! lies and how far it strays (`numbers`). A draw picks a class, then a similar test row of that
//! class (`pools`, `siblings`), which lends its labels and its residuals (`donors`).
//!
//! Trees turn the least difference of rounding into another split. So fitting uses only integer
//! sums and the operations that IEEE 754 defines exactly, in a fixed order: any number of threads
//! and any processor find the same distribution.

mod additive;
mod boosting;
mod classes;
mod cuts;
mod distribution;
mod donors;
mod dot;
mod effects;
mod explained;
mod gradients;
mod growing;
mod inputs;
mod learner;
mod likeness;
mod numbers;
mod pairs;
mod pools;
mod regression;
mod scale;
mod siblings;

pub(crate) use cuts::{Cut, RIDGE, best_cut, slope, weight};
pub(crate) use inputs::bin_edges;
pub(crate) use scale::{mean, sorted_sample};

pub use distribution::{Distributions, DrawnAs, Feature, Table, TestRows};
pub use donors::{Donors, draw};
pub use learner::MAX_INPUTS;
pub use numbers::atoms_of;
pub use regression::{EncodedColumns, Options, Regression};
