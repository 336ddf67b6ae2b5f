//! The Python module `sobol_cpi._native`: checks shapes, releases the GIL, calls a kernel.

mod arrays;
mod columns;
mod explaining;
mod fitting;
mod flexible;
mod grouping;
mod levels;
mod losses;
mod predicting;
mod regressions;
mod run;
mod sampling;
mod scoring;
mod screening;
mod vectors;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

impl From<crate::error::Invalid> for PyErr {
    fn from(error: crate::error::Invalid) -> Self {
        PyValueError::new_err(error.0)
    }
}

// The pools' fork safety rests on the GIL: see `parallel::pool`.
#[pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    use super::columns::{hash_rows, pack, standardise, standardise_sparse, summarise};
    #[pymodule_export]
    use super::explaining::{
        TreeTable, boosted_terms, calibrated_fits, effect_sums, nested_gains, nested_slopes,
    };
    #[pymodule_export]
    use super::fitting::{
        chi_squares, combine_vectors, lasso_screened, lasso_shared, out_of_fold, quantile_bins,
    };
    #[pymodule_export]
    use super::flexible::{BoundDistributions, Distributions, Donors, Planned, has_atoms};
    #[pymodule_export]
    use super::grouping::average_linkage;
    #[pymodule_export]
    use super::levels::{
        clustering_sums, count_levels, find_lookups, level_codes, level_numbers,
        remove_level_effects, snap,
    };
    #[pymodule_export]
    use super::predicting::{DistinctRows, Trees, hidden_moves, linear_scores, write_columns};
    #[pymodule_export]
    use super::regressions::{RegressionTable, regress};
    #[pymodule_export]
    use super::run::{set_threads, threads};
    #[pymodule_export]
    use super::sampling::{local_donors, permute_residuals};
    #[pymodule_export]
    use super::scoring::{
        accumulate_linear, accumulate_losses, add_auc_changes, averaged_losses,
        clustered_draw_ranks, clustered_ranks, draw_ranks, signed_ranks,
    };
    #[pymodule_export]
    use super::screening::{
        best_inputs, lasso_candidates, listed_products, most_alike, sketch, strongest,
    };
}
