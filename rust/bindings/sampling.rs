//! Bindings of the permutations behind the draws.

use pyo3::prelude::*;

use super::arrays::{Input, Object, Output, SOME};
use super::run::run;
use crate::draws;

#[pyfunction]
pub fn permute_residuals<'py>(
    location: &Object<'py>,
    residuals: &Object<'py>,
    keys: &Object<'py>,
    first: u64,
    count: usize,
) -> PyResult<Object<'py>> {
    let py = location.py();
    let location = Input::new("location", location, [SOME, SOME])?;
    let [columns, rows] = location.shape;
    let residuals = Input::new("residuals", residuals, location.shape)?;
    let keys = Input::new("keys", keys, [columns])?;
    let mut result = Output::empty(py, [columns, count, rows])?;
    let (location, residuals, keys, out) = (
        location.slice(),
        residuals.slice(),
        keys.slice(),
        result.slice(),
    );
    run(py, out.len(), |executor| {
        draws::permute_residuals(executor, location, residuals, keys, first, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn local_donors<'py>(
    strata: &Object<'py>,
    key: u64,
    first: u64,
    count: usize,
) -> PyResult<Object<'py>> {
    let py = strata.py();
    let strata = Input::new("strata", strata, [SOME])?;
    let mut result = Output::empty(py, [count, strata.shape[0]])?;
    let (strata, out) = (strata.slice(), result.slice());
    run(py, out.len(), |executor| {
        draws::local_donors(executor, strata, key, first, out)
    })??;
    Ok(result.finish())
}
