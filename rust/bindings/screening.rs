//! Bindings of the search for each column's neighbours.

use pyo3::prelude::*;

use super::arrays::{
    Input, Object, Output, SOME, array, count_lists, offsets, paired, read_position_lists,
    read_positions,
};
use super::run::run;
use super::vectors::VectorFields;
use crate::candidates;
use crate::error::{positions, require};
use crate::products::mean_products;
use crate::screening;
use crate::sketches::{self, BLOCK, LEAST_WORDS};

/// Far beyond any use, and few enough for a count of bits to fit in 32.
const MAX_WORDS: usize = 1 << 20;

#[pyfunction]
pub fn strongest<'py>(scores: &Object<'py>, count: usize) -> PyResult<Object<'py>> {
    let py = scores.py();
    let scores = Input::new("scores", scores, [SOME, SOME])?;
    let [targets, width] = scores.shape;
    require(
        count <= width,
        "count must not exceed the number of scores in a row",
    )?;
    let mut result = Output::empty(py, [targets, count])?;
    let (scores, out) = (scores.slice(), result.slice());
    run(py, scores.len(), |executor| {
        screening::strongest(executor, scores, width, count, out)
    })?;
    Ok(result.finish())
}

/// The fields of a `Lists`.
#[derive(IntoPyObject)]
pub struct Lists<'py> {
    offsets: Object<'py>,
    items: Object<'py>,
}

fn as_lists<'py>(py: Python<'py>, lists: &[Vec<usize>]) -> Lists<'py> {
    Lists {
        offsets: array(py, offsets(lists.iter().map(Vec::len))),
        items: array(py, lists.iter().flatten().map(|&item| item as i64)),
    }
}

/// Read the columns of each feature, and put them in rising order.
fn read_own(own: &Object) -> PyResult<Vec<Vec<usize>>> {
    let mut own = read_position_lists(own, count_lists(own)?, usize::MAX)?;
    own.iter_mut().for_each(|columns| columns.sort_unstable());
    Ok(own)
}

#[pyfunction]
pub fn lasso_candidates<'py>(
    neighbours: &Object<'py>,
    second_ring: &Object<'py>,
    followed: usize,
    own: &Object<'py>,
) -> PyResult<Lists<'py>> {
    let (py, own) = (neighbours.py(), read_own(own)?);
    // Each column of each feature is a target.
    let targets: Vec<_> = own
        .iter()
        .flat_map(|own| own.iter().map(move |_| own))
        .collect();
    let neighbours = Input::new("neighbours", neighbours, [targets.len(), SOME])?;
    let ring = Input::new("second_ring", second_ring, [SOME, SOME])?;
    let ([width, each], count) = (ring.shape, neighbours.shape[1]);
    let neighbours = positions("neighbours", neighbours.slice(), width)?;
    let ring = positions("second_ring", ring.slice(), width)?;
    let ring: Vec<&[usize]> = ring.chunks(each).collect();
    let found = run(py, 20 * neighbours.len(), |executor| {
        executor.map(
            neighbours.chunks(count).zip(targets),
            |(neighbours, own)| candidates::lasso_candidates(neighbours, &ring, followed, own),
        )
    })?;
    Ok(as_lists(py, &found))
}

#[pyfunction]
pub fn best_inputs<'py>(
    columns: &Object<'py>,
    scores: &Object<'py>,
    own: &Object<'py>,
    limits: &Object<'py>,
) -> PyResult<Lists<'py>> {
    let (py, own) = (scores.py(), read_own(own)?);
    let columns = read_position_lists(columns, own.len(), usize::MAX)?;
    let scores = Input::new("scores", scores, [columns.iter().map(Vec::len).sum()])?;
    let limits = read_positions("limits", limits, own.len(), usize::MAX)?;
    let jobs = paired(columns, scores.slice())
        .into_iter()
        .zip(&own)
        .zip(limits);
    let found = run(py, 10 * scores.shape[0], |executor| {
        executor.map(jobs, |((scored, own), limit)| {
            candidates::best_inputs(scored, own, limit)
        })
    })?;
    Ok(as_lists(py, &found))
}

fn check_words(words: usize) -> PyResult<()> {
    Ok(require(
        words.is_power_of_two() && (LEAST_WORDS..=MAX_WORDS).contains(&words),
        "the words of a sketch must be a power of two, from 8 to 2^20",
    )?)
}

#[pyfunction]
pub fn sketch<'py>(design: &Object<'py>, words: usize) -> PyResult<Object<'py>> {
    let (py, fields) = (design.py(), VectorFields::new(design)?);
    check_words(words)?;
    let (vectors, flips) = (fields.vectors()?, sketches::flips(fields.rows()));
    let mut result = Output::empty(py, [vectors.len(), words])?;
    let jobs = vectors.iter().zip(result.slice().chunks_mut(words));
    run(py, 4 * vectors.len() * flips.len(), |executor| {
        executor.each(jobs, |(vector, out)| sketches::sketch(vector, &flips, out))
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn most_alike<'py>(
    sketches: &Object<'py>,
    targets: &Object<'py>,
    is_hidden: &Object<'py>,
    count: usize,
) -> PyResult<Object<'py>> {
    let py = sketches.py();
    let sketches = Input::<u64, 2>::new("sketches", sketches, [SOME, SOME])?;
    let [width, words] = sketches.shape;
    check_words(words)?;
    require(
        count <= width,
        "count must not exceed the number of sketches",
    )?;
    let targets = read_positions("targets", targets, SOME, width)?;
    let is_half_set = |block: &[u64]| {
        block
            .iter()
            .map(|word| word.count_ones() as usize)
            .sum::<usize>()
            == BLOCK / 2
    };
    let own = |&target: &usize| sketches.slice()[target * words..][..words].chunks(BLOCK / 64);
    require(
        targets.iter().flat_map(own).all(is_half_set),
        "a target's sketch must have half of each block set",
    )?;
    let is_hidden = Input::new("is_hidden", is_hidden, [width])?;
    let mut result = Output::empty(py, [targets.len(), count])?;
    let (sketches, is_hidden, out) = (sketches.rows(), is_hidden.slice(), result.slice());
    run(py, targets.len() * width * words / 4, |executor| {
        sketches::most_alike(executor, &sketches, &targets, is_hidden, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn listed_products<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    others: &Object<'py>,
) -> PyResult<Object<'py>> {
    let (py, fields) = (design.py(), VectorFields::new(design)?);
    let (vectors, rows) = (fields.vectors()?, fields.rows());
    let targets = read_positions("targets", targets, SOME, vectors.len())?;
    let others = Input::new("others", others, [targets.len(), SOME])?;
    let mut result = Output::empty(py, others.shape)?;
    let (count, others) = (
        others.shape[1],
        positions("others", others.slice(), vectors.len())?,
    );
    let jobs = targets
        .iter()
        .zip(others.chunks(count))
        .zip(result.slice().chunks_mut(count));
    run(py, others.len() * rows, |executor| {
        executor.each(jobs, |((&target, others), out)| {
            let others = others.iter().map(|&other| &vectors[other]);
            out.copy_from_slice(&mean_products(&vectors[target], others, rows));
        })
    })?;
    Ok(result.finish())
}
