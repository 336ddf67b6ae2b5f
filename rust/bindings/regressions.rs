//! Bindings of the regressions behind the sampler's check and the projected covariance test.

use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, Output, SOME, read_position_lists, read_positions};
use super::flexible::{read_folds, read_repeats};
use super::run::run;
use crate::error::require;
use crate::flexible::{EncodedColumns, MAX_INPUTS, Options, Regression};

/// Columns that are encoded once for many regressions.
#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct RegressionTable {
    columns: EncodedColumns,
    shape: [usize; 2],
}

#[pymethods]
impl RegressionTable {
    #[new]
    fn new(values: &Object, is_nominal: &Object) -> PyResult<Self> {
        let py = values.py();
        let values = Input::new("values", values, [SOME, SOME])?;
        let is_nominal = Input::new("is_nominal", is_nominal, [values.shape[0]])?;
        let (shape, rows, is_nominal) = (values.shape, values.rows(), is_nominal.slice());
        let columns = run(py, 100 * values.slice().len(), |executor| {
            EncodedColumns::new(executor, &rows, is_nominal)
        })?;
        Ok(Self { columns, shape })
    }
}

#[pyfunction]
pub fn regress<'py>(problem: &Object<'py>) -> PyResult<Object<'py>> {
    let py = problem.py();
    let table = problem.getattr("table")?.cast_into::<RegressionTable>()?;
    let table = table.get();
    let hints = Input::field(problem, "hints", [ANY, table.shape[1]])?;
    let [width, rows] = [table.shape[0] + hints.shape[0], table.shape[1]];
    let targets = Input::<f64, 2>::field(problem, "targets", [SOME, ANY])?;
    let [count, labelled] = targets.shape;
    require(
        (1..=rows).contains(&labelled),
        "targets must be for some or all of the rows",
    )?;
    let inputs = read_position_lists(&problem.getattr("inputs")?, count, width)?;
    require(
        inputs.iter().all(|list| list.len() <= MAX_INPUTS),
        "a regression has too many inputs",
    )?;
    let options = Options {
        folds: read_folds(problem, rows)?,
        within: read_positions("within", &problem.getattr("within")?, ANY, rows)?,
        is_robust: problem.getattr("is_robust")?.is_truthy()?,
    };
    require(
        options.within.is_empty() || options.within.len() == rows,
        "within must be empty, or name a level for each row",
    )?;
    let mut result = Output::empty(py, [count, rows])?;
    let regressions = inputs
        .into_iter()
        .zip(read_repeats(problem, count, rows)?)
        .zip(targets.rows())
        .zip(result.slice().chunks_mut(rows))
        .map(|(((inputs, repeats), target), fitted)| Regression {
            inputs,
            target,
            repeats,
            fitted,
        })
        .collect();
    let hints = hints.rows();
    run(py, 1000 * count * rows, |executor| {
        table
            .columns
            .regress(executor, &hints, regressions, &options)
    })?;
    Ok(result.finish())
}
