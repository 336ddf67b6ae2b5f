//! Bindings of the kernels that work on the distinct values of columns, such as the look-up search.

use pyo3::prelude::*;
use pyo3::types::PySlice;

use super::arrays::{ANY, Input, Object, Output, SOME, array, offsets, read_lists, read_positions};
use super::run::run;
use super::vectors::VectorFields;
use crate::error::{positions, require};
use crate::fixed_effects::{Categories, MAX_CATEGORIES};
use crate::numbering::Numbered;
use crate::vectors::Vector;
use crate::{levels, lookups};

#[derive(IntoPyObject)]
pub struct Levels<'py> {
    offsets: Object<'py>,
    values: Object<'py>,
    counts: Object<'py>,
    first_rows: Object<'py>,
}

#[pyfunction]
pub fn count_levels<'py>(columns: &Object<'py>) -> PyResult<Levels<'py>> {
    let (py, fields) = (columns.py(), VectorFields::new(columns)?);
    let (columns, rows) = (fields.vectors()?, fields.rows());
    let found = run(py, 4 * fields.cells(), |executor| {
        executor.map(columns.iter(), |column| levels::levels(column, rows))
    })?;
    let each = || found.iter().flatten();
    Ok(Levels {
        offsets: array(py, offsets(found.iter().map(Vec::len))),
        values: array(py, each().map(|level| level.value)),
        counts: array(py, each().map(|level| level.count as i64)),
        first_rows: array(py, each().map(|level| level.first_row as i64)),
    })
}

/// The fields of `Vectors` that hold values.
#[derive(IntoPyObject)]
pub struct Codes<'py> {
    dense: Object<'py>,
    values: Object<'py>,
    rest: Object<'py>,
}

#[pyfunction]
pub fn level_codes<'py>(columns: &Object<'py>, listed: &Object<'py>) -> PyResult<Codes<'py>> {
    let (py, fields) = (columns.py(), VectorFields::new(columns)?);
    let (columns, rows) = (fields.vectors()?, fields.rows());
    let listed: Vec<Vec<f64>> = read_lists(listed, columns.len())?;
    let is_dense = |column: &&Vector<f64>| matches!(column, Vector::Dense(_));
    let count = columns.iter().filter(is_dense).count();
    // An output cannot be empty, so a spare row is cut off afterwards.
    let mut dense = Output::empty(py, [count.max(1), rows])?;
    let mut places = dense.slice().chunks_mut(rows);
    let jobs: Vec<_> = (columns.iter().zip(&listed))
        .map(|(column, listed)| (column, listed, is_dense(&column).then(|| places.next())))
        .collect();
    // Each column gives the codes of any stored values, and then that of the rest.
    let mut sparse = run(py, 4 * fields.cells(), |executor| {
        executor.map(jobs.into_iter(), |(column, listed, out)| match column {
            Vector::Dense(values) => {
                levels::level_codes(values, listed, out.flatten().unwrap_or_default());
                vec![0.0]
            }
            Vector::Sparse { values, rest, .. } => {
                let mut codes = vec![0.0; values.len() + 1];
                levels::level_codes(&[values, &[*rest][..]].concat(), listed, &mut codes);
                codes
            }
        })
    })?;
    Ok(Codes {
        dense: (dense.finish()).get_item(PySlice::new(py, 0, count as isize, 1))?,
        rest: array(py, sparse.iter_mut().filter_map(Vec::pop)),
        values: array(py, sparse.into_iter().flatten()),
    })
}

#[pyfunction]
pub fn level_numbers<'py>(values: &Object<'py>) -> PyResult<Object<'py>> {
    let (py, values) = (values.py(), Input::new("values", values, [ANY])?);
    let values = values.slice();
    let numbered = run(py, values.len(), |_| {
        Numbered::new(values.iter().map(|&value| levels::word(value)))
    })?;
    Ok(array(py, numbered.codes.into_iter().map(i64::from)))
}

#[pyfunction]
pub fn clustering_sums<'py>(values: &Object<'py>, levels: &Object<'py>) -> PyResult<Object<'py>> {
    let (py, values) = (values.py(), Input::new("values", values, [SOME, SOME])?);
    let [count, rows] = values.shape;
    let levels = read_positions("levels", levels, rows, rows)?;
    let mut result = Output::empty(py, [count, 4])?;
    let jobs = values
        .rows()
        .into_iter()
        .zip(result.slice().as_chunks_mut().0);
    run(py, count * rows, |executor| {
        let count = levels.iter().max().map_or(0, |last| last + 1);
        executor.each(jobs, |(values, out)| {
            *out = levels::clustering_sums(values, &levels, count)
        });
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn snap(draws: &Object, snapped: &Object, held: &Object, known: &Object) -> PyResult<()> {
    let py = draws.py();
    let mut draws = Output::new("draws", draws, [SOME; 3])?;
    let [width, count, rows] = draws.shape;
    let snapped = read_positions("snapped", snapped, SOME, width)?;
    require(snapped.is_sorted_by(|a, b| a < b), "snapped must rise")?;
    let held = Input::new("held", held, [snapped.len(), SOME])?;
    let known = read_lists(known, snapped.len())?;
    let chosen = draws
        .slice()
        .chunks_mut(count * rows)
        .enumerate()
        .filter(|(column, _)| snapped.binary_search(column).is_ok());
    let jobs = chosen.zip(held.rows()).zip(&known);
    run(py, 8 * snapped.len() * count * rows, |executor| {
        executor.each(jobs, |(((_, draws), held), known)| {
            levels::snap(executor, draws, held, known)
        });
    })
}

#[derive(IntoPyObject)]
pub struct Lookups<'py> {
    columns: Object<'py>,
    keys: Object<'py>,
    second_keys: Object<'py>,
}

#[pyfunction]
pub fn find_lookups<'py>(
    columns: &Object<'py>,
    keys: &Object<'py>,
    paired: usize,
    groups: &Object<'py>,
) -> PyResult<Lookups<'py>> {
    let (py, fields) = (columns.py(), VectorFields::new(columns)?);
    let (table, rows) = (fields.vectors()?, fields.rows());
    let keys = read_positions("keys", keys, ANY, table.len())?;
    require(
        paired <= keys.len(),
        "paired must not exceed the number of keys",
    )?;
    let groups = read_positions("groups", groups, rows, rows)?;
    let found = run(py, 20 * (fields.cells() + keys.len() * rows), |executor| {
        lookups::find_lookups(executor, &table, &keys, paired, &groups)
    })?;
    Ok(Lookups {
        columns: array(py, found.iter().map(|lookup| lookup.column as i64)),
        keys: array(py, found.iter().map(|lookup| lookup.key as i64)),
        second_keys: array(
            py,
            found
                .iter()
                .map(|lookup| lookup.second_key.map_or(-1, |key| key as i64)),
        ),
    })
}

#[pyfunction]
pub fn remove_level_effects(values: &Object, levels: &Object) -> PyResult<()> {
    let py = values.py();
    let mut values = Output::new("values", values, [SOME, SOME])?;
    let [count, rows] = values.shape;
    let levels = Input::new("levels", levels, [SOME, rows])?;
    require(
        levels.shape[0] <= MAX_CATEGORIES,
        "levels holds too many categories",
    )?;
    let levels = positions("levels", levels.slice(), rows)?;
    let jobs = values.slice().chunks_mut(rows);
    run(py, 20 * count * levels.len(), |executor| {
        let categories = Categories::new(&Vec::from_iter(levels.chunks(rows)));
        executor.each(jobs, |values| categories.remove_effects(values));
    })
}
