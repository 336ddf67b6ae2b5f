//! Bindings of the passes over a table's columns.

use numpy::{Element, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::arrays::{
    ANY, Input, Object, Output, SOME, array, check_shape, offsets, paired, read_lists,
    read_positions,
};
use super::run::run;
use crate::columns::{self, Term};

/// Evaluate `$body` with the `$shape` of `$values` and a function that reads a `$cell`. Floats are
/// read where they lie, since a table may be too large to copy.
macro_rules! with_cells {
    ($values:expr, |$shape:ident, $cell:ident| $body:expr) => {
        with_cells!($values, |$shape, $cell| $body, f64, f32)
    };
    ($values:expr, |$shape:ident, $cell:ident| $body:expr, $($float:ty),*) => {
        $(if let Some(values) =
            $values.cast::<PyArray2<$float>>().ok().filter(|one| one.is_aligned())
        {
            let $shape = check_shape("values", values.shape(), [SOME; 2])?;
            let borrowed = values.try_readonly()?;
            let view = borrowed.as_array();
            let $cell = |column: usize, row: usize| f64::from(view[[column, row]]);
            $body
        } else)* {
            let values = Input::<f64, 2>::new("values", $values, [SOME; 2])?;
            let ($shape, cells) = (values.shape, values.slice());
            let $cell = |column: usize, row: usize| cells[column * $shape[1] + row];
            $body
        }
    };
}

#[derive(IntoPyObject)]
pub struct Summaries<'py> {
    low: Object<'py>,
    high: Object<'py>,
    missing: Object<'py>,
    zeros: Object<'py>,
    mean: Object<'py>,
    deviation: Object<'py>,
}

#[pyfunction]
pub fn summarise<'py>(values: &Object<'py>) -> PyResult<Summaries<'py>> {
    let py = values.py();
    let found = with_cells!(values, |shape, cell| {
        run(py, 2 * shape[0] * shape[1], |executor| {
            columns::summarise(executor, shape, cell)
        })?
    });
    Ok(Summaries {
        low: array(py, found.iter().map(|column| column.low)),
        high: array(py, found.iter().map(|column| column.high)),
        missing: array(py, found.iter().map(|column| column.missing as i64)),
        zeros: array(py, found.iter().map(|column| column.zeros as i64)),
        mean: array(py, found.iter().map(|column| column.mean)),
        deviation: array(py, found.iter().map(|column| column.deviation)),
    })
}

#[pyfunction]
pub fn pack<'py>(values: &Object<'py>, is_single: bool) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| match is_single {
        true => packed(py, shape, |column, row| cell(column, row) as f32),
        false => packed(py, shape, cell),
    })
}

fn packed<'py, T: Element>(
    py: Python<'py>,
    shape: [usize; 2],
    cell: impl Fn(usize, usize) -> T + Send + Sync,
) -> PyResult<Object<'py>> {
    let mut result = Output::empty(py, shape)?;
    let out = result.slice();
    run(py, out.len(), |executor| {
        columns::pack(executor, shape[1], cell, out)
    })?;
    Ok(result.finish())
}

fn read_terms(terms: &Object, width: usize) -> PyResult<Vec<Term>> {
    let columns = read_positions("columns", &terms.getattr("columns")?, SOME, width)?;
    let field = |name| Input::<f64, 1>::field(terms, name, [columns.len()]);
    let (levels, centre, scale) = (field("levels")?, field("centre")?, field("scale")?);
    let is_indicator = Input::<bool, 1>::field(terms, "is_indicator", [columns.len()])?;
    let term = |(place, &column): (usize, &usize)| Term {
        column,
        level: is_indicator.slice()[place].then(|| levels.slice()[place]),
        centre: centre.slice()[place],
        scale: scale.slice()[place],
    };
    Ok(columns.iter().enumerate().map(term).collect())
}

#[pyfunction]
pub fn standardise<'py>(values: &Object<'py>, terms: &Object<'py>) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| {
        let terms = read_terms(terms, shape[0])?;
        let mut result = Output::empty(py, [terms.len(), shape[1]])?;
        let out = result.slice();
        run(py, out.len(), |executor| {
            columns::standardise(executor, &terms, cell, out)
        })?;
        Ok(result.finish())
    })
}

#[derive(IntoPyObject)]
pub struct SparseScores<'py> {
    offsets: Object<'py>,
    rows: Object<'py>,
    scores: Object<'py>,
    rest: Object<'py>,
}

#[pyfunction]
pub fn standardise_sparse<'py>(
    rows: &Object<'py>,
    values: &Object<'py>,
    usual: &Object<'py>,
    terms: &Object<'py>,
) -> PyResult<SparseScores<'py>> {
    let py = values.py();
    let usual = Input::<f64, 1>::new("usual", usual, [SOME])?;
    let rows = read_lists::<i64>(rows, usual.shape[0])?;
    let values = Input::new("values", values, [rows.iter().map(Vec::len).sum()])?;
    let terms = read_terms(terms, usual.shape[0])?;
    let (cells, usual) = (paired(rows, values.slice()), usual.slice());
    let found = run(py, 4 * values.shape[0], |_| {
        columns::standardise_sparse(&terms, &cells, usual)
    })?;
    Ok(SparseScores {
        offsets: array(py, offsets(found.iter().map(|one| one.rows.len()))),
        rows: array(py, found.iter().flat_map(|one| &one.rows).copied()),
        scores: array(py, found.iter().flat_map(|one| &one.scores).copied()),
        rest: array(py, found.iter().map(|one| one.rest)),
    })
}

#[pyfunction]
pub fn hash_rows<'py>(values: &Object<'py>, columns: &Object<'py>) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| {
        let columns = read_positions("columns", columns, ANY, shape[0])?;
        let mut result = Output::empty(py, [shape[1]])?;
        let out = result.slice();
        run(py, columns.len() * out.len(), |executor| {
            columns::hash_rows(executor, &columns, cell, out)
        })?;
        Ok(result.finish())
    })
}
