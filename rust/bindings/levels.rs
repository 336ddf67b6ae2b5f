//! Bindings of the kernels that work on the distinct values of columns, such as the look-up search.

use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, Output, SOME, array, offsets, read_lists, read_positions};
use super::run::run;
use super::vectors::VectorFields;
use crate::error::{positions, require};
use crate::fixed_effects::Categories;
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

#[pyfunction]
pub fn level_codes<'py>(values: &Object<'py>, listed: &Object<'py>) -> PyResult<Object<'py>> {
    let py = values.py();
    let values = Input::new("values", values, [SOME, SOME])?;
    let [columns, rows] = values.shape;
    let listed = read_lists(listed, columns)?;
    let mut result = Output::empty(py, values.shape)?;
    let jobs = values
        .rows()
        .into_iter()
        .zip(&listed)
        .zip(result.slice().chunks_mut(rows));
    run(py, 4 * columns * rows, |executor| {
        executor.each(jobs, |((values, listed), out)| {
            levels::level_codes(values, listed, out)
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
    let levels = positions("levels", levels.slice(), rows)?;
    let jobs = values.slice().chunks_mut(rows);
    run(py, 20 * count * levels.len(), |executor| {
        let categories = Categories::new(&Vec::from_iter(levels.chunks(rows)));
        executor.each(jobs, |values| categories.remove_effects(values));
    })
}
