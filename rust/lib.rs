//! Kernels of `sobol_cpi`, on plain row-major slices. Only `bindings` knows Python.
//!
//! A kernel trusts the lengths of its slices, which `bindings` checks, and validates any
//! index it follows.

pub mod association;
pub mod auc;
pub mod candidates;
pub mod columns;
pub mod distinct;
pub mod draws;
pub mod effects;
pub mod error;
pub mod expansion;
pub mod fixed_effects;
pub mod flexible;
pub mod hidden;
pub mod lasso;
pub mod levels;
pub mod linear;
pub mod linkage;
pub mod lookups;
pub mod losses;
pub mod parallel;
pub mod products;
pub mod random;
pub mod ranks;
pub mod refits;
pub mod screening;
pub mod shares;
pub mod sketches;
pub mod sorting;
mod thresholds;
pub mod totals;
pub mod trees;
pub mod vectors;

#[cfg(feature = "python")]
mod bindings;
