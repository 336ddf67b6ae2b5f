//! Kernels of `sobol_cpi`, on plain row-major slices. Only `bindings` knows Python.
//!
//! A kernel trusts the lengths of its slices, which `bindings` checks, and validates any
//! index it follows.

/// If the processor has AVX-512, return at once from the enclosing function, with the result of its
/// twin in `avx512`.
macro_rules! prefer_avx512 {
    ($function:ident($($argument:ident),*)) => {
        #[cfg(target_arch = "x86_64")]
        if crate::avx512::is_available() {
            // SAFETY: the processor has every feature that those functions enable.
            return unsafe { crate::avx512::$function($($argument),*) };
        }
    };
}

pub mod association;
pub mod auc;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod bytes;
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
pub mod numbering;
pub mod parallel;
pub mod products;
pub mod random;
pub mod ranks;
pub mod refits;
mod row_sets;
pub mod screening;
pub mod shares;
pub mod sketches;
pub mod sorting;
mod sums;
mod thresholds;
pub mod totals;
pub mod trees;
pub mod vectors;

#[cfg(feature = "python")]
mod bindings;
