use pyo3::prelude::*;

use super::arrays::{Input, Object, Output, SOME, read_positions};
use super::run::run;
use super::vectors::VectorFields;
use crate::error::{positions, require};
use crate::products::mean_products;
use crate::screening;
use crate::sketches::{self, BLOCK, LEAST_WORDS};

/// Far beyond any use, and few enough for a count of bits to fit in 32.
const MAX_WORDS: usize = 1 << 20;

#[pyfunction]
#[pyo3(signature = (scores, count, *, threads=1))]
pub fn strongest<'py>(scores: &Object<'py>, count: usize, threads: usize) -> PyResult<Object<'py>> {
    let py = scores.py();
    let scores = Input::new("scores", scores, [SOME, SOME])?;
    let [targets, width] = scores.shape;
    require(
        count <= width,
        "count must not exceed the number of scores in a row",
    )?;
    let mut result = Output::empty(py, [targets, count])?;
    let (scores, out) = (scores.slice(), result.slice());
    run(py, threads, scores.len(), |executor| {
        screening::strongest(executor, scores, width, count, out)
    })?;
    Ok(result.finish())
}

fn check_words(words: usize) -> PyResult<()> {
    Ok(require(
        words.is_power_of_two() && (LEAST_WORDS..=MAX_WORDS).contains(&words),
        "the words of a sketch must be a power of two, from 8 to 2^20",
    )?)
}

#[pyfunction]
#[pyo3(signature = (design, words, *, threads=1))]
pub fn sketch<'py>(design: &Object<'py>, words: usize, threads: usize) -> PyResult<Object<'py>> {
    let (py, fields) = (design.py(), VectorFields::new(design)?);
    check_words(words)?;
    let (vectors, flips) = (fields.vectors()?, sketches::flips(fields.rows()));
    let mut result = Output::empty(py, [vectors.len(), words])?;
    let jobs = vectors.iter().zip(result.slice().chunks_mut(words));
    run(py, threads, 4 * vectors.len() * flips.len(), |executor| {
        executor.each(jobs, |(vector, out)| sketches::sketch(vector, &flips, out))
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (sketches, targets, is_hidden, count, *, threads=1))]
pub fn most_alike<'py>(
    sketches: &Object<'py>,
    targets: &Object<'py>,
    is_hidden: &Object<'py>,
    count: usize,
    threads: usize,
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
    run(py, threads, targets.len() * width * words / 4, |executor| {
        sketches::most_alike(executor, &sketches, &targets, is_hidden, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (design, targets, others, *, threads=1))]
pub fn listed_products<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    others: &Object<'py>,
    threads: usize,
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
    run(py, threads, others.len() * rows, |executor| {
        executor.each(jobs, |((&target, others), out)| {
            let others = others.iter().map(|&other| &vectors[other]);
            out.copy_from_slice(&mean_products(&vectors[target], others, rows));
        })
    })?;
    Ok(result.finish())
}
