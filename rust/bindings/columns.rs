//! Bindings of the passes over a table's columns.

use ndarray::{ArrayView2, Axis, azip};
use numpy::{Element, PyArray2, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::prelude::*;

use super::arrays::{
    ANY, Input, Object, Output, SOME, array, check_shape, offsets, paired, read_lists,
    read_positions,
};
use super::run::run;
use crate::columns::{self, Reader, Term};
use crate::expansion::Cell;

/// Call `work` with the shape of `values` and their reader. Floats are read where they lie, since a
/// table may be too large to copy.
fn reading<R>(
    values: &Object,
    work: impl FnOnce([usize; 2], Reader) -> PyResult<R>,
) -> PyResult<R> {
    if let Some(array) = aligned::<f32>(values) {
        return reading_view(array.try_readonly()?.as_array(), work);
    }
    if let Some(array) = aligned::<f64>(values) {
        return reading_view(array.try_readonly()?.as_array(), work);
    }
    let values = Input::<f64, 2>::new("values", values, [SOME; 2])?;
    let view = ArrayView2::from_shape(values.shape, values.slice());
    reading_view(view.expect("the slice has this shape"), work)
}

fn aligned<'a, 'py, T: Element>(values: &'a Object<'py>) -> Option<&'a Bound<'py, PyArray2<T>>> {
    values
        .cast::<PyArray2<T>>()
        .ok()
        .filter(|one| one.is_aligned())
}

fn reading_view<T: Copy + Sync + Into<f64>, R>(
    view: ArrayView2<T>,
    work: impl FnOnce([usize; 2], Reader) -> PyResult<R>,
) -> PyResult<R> {
    let shape = check_shape("values", view.shape(), [SOME; 2])?;
    work(shape, &|column, first, out| {
        let cells = view
            .row(column)
            .split_at(Axis(0), first)
            .1
            .split_at(Axis(0), out.len())
            .0;
        azip!((out in out, &cell in cells) *out = cell.into());
    })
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
    let found = reading(values, |shape, read| {
        run(py, 2 * shape[0] * shape[1], |executor| {
            columns::summarise(executor, shape, read)
        })
    })?;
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
    reading(values, |shape, read| match is_single {
        true => packed::<f32>(py, shape, read),
        false => packed::<f64>(py, shape, read),
    })
}

fn packed<'py, T: Element + Cell>(
    py: Python<'py>,
    shape: [usize; 2],
    read: Reader,
) -> PyResult<Object<'py>> {
    let mut result = Output::<T, 2>::empty(py, shape)?;
    let out = result.slice();
    run(py, out.len(), |executor| {
        columns::pack(executor, shape[1], read, out)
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
    reading(values, |shape, read| {
        let terms = read_terms(terms, shape[0])?;
        let mut result = Output::empty(py, [terms.len(), shape[1]])?;
        let out = result.slice();
        run(py, out.len(), |executor| {
            columns::standardise(executor, &terms, read, out)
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
    reading(values, |shape, read| {
        let columns = read_positions("columns", columns, ANY, shape[0])?;
        let mut result = Output::empty(py, [shape[1]])?;
        let out = result.slice();
        run(py, columns.len() * out.len(), |executor| {
            columns::hash_rows(executor, &columns, read, out)
        })?;
        Ok(result.finish())
    })
}
