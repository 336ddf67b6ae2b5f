use numpy::{Element, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, Output, SOME, array, check_shape, read_positions};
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
    gaps: Object<'py>,
    zeros: Object<'py>,
    mean: Object<'py>,
    deviation: Object<'py>,
}

#[pyfunction]
#[pyo3(signature = (values, *, threads=1))]
pub fn summarise<'py>(values: &Object<'py>, threads: usize) -> PyResult<Summaries<'py>> {
    let py = values.py();
    let found = with_cells!(values, |shape, cell| {
        run(py, threads, 2 * shape[0] * shape[1], |executor| {
            columns::summarise(executor, shape, cell)
        })?
    });
    Ok(Summaries {
        low: array(py, found.iter().map(|column| column.low)),
        high: array(py, found.iter().map(|column| column.high)),
        gaps: array(py, found.iter().map(|column| column.gaps as i64)),
        zeros: array(py, found.iter().map(|column| column.zeros as i64)),
        mean: array(py, found.iter().map(|column| column.mean)),
        deviation: array(py, found.iter().map(|column| column.deviation)),
    })
}

#[pyfunction]
#[pyo3(signature = (values, is_single, *, threads=1))]
pub fn pack<'py>(values: &Object<'py>, is_single: bool, threads: usize) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| match is_single {
        true => packed(py, shape, |column, row| cell(column, row) as f32, threads),
        false => packed(py, shape, cell, threads),
    })
}

fn packed<'py, T: Element>(
    py: Python<'py>,
    shape: [usize; 2],
    cell: impl Fn(usize, usize) -> T + Send + Sync,
    threads: usize,
) -> PyResult<Object<'py>> {
    let mut result = Output::empty(py, shape)?;
    let out = result.slice();
    run(py, threads, out.len(), |executor| {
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
#[pyo3(signature = (values, terms, *, threads=1))]
pub fn standardise<'py>(
    values: &Object<'py>,
    terms: &Object<'py>,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| {
        let terms = read_terms(terms, shape[0])?;
        let mut result = Output::empty(py, [terms.len(), shape[1]])?;
        let out = result.slice();
        run(py, threads, out.len(), |executor| {
            columns::standardise(executor, &terms, cell, out)
        })?;
        Ok(result.finish())
    })
}

#[pyfunction]
#[pyo3(signature = (values, columns, *, threads=1))]
pub fn hash_rows<'py>(
    values: &Object<'py>,
    columns: &Object<'py>,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = values.py();
    with_cells!(values, |shape, cell| {
        let columns = read_positions("columns", columns, ANY, shape[0])?;
        let mut result = Output::empty(py, [shape[1]])?;
        let out = result.slice();
        run(py, threads, columns.len() * out.len(), |executor| {
            columns::hash_rows(executor, &columns, cell, out)
        })?;
        Ok(result.finish())
    })
}
