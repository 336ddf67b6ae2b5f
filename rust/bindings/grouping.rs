//! Bindings of the clustering, and of the regressions behind the projected covariance test.

use pyo3::prelude::*;

use super::arrays::{
    ANY, Input, Object, Output, SOME, array, count_lists, paired, read_position_lists,
    read_positions,
};
use super::flexible::{read_folds, read_repeats};
use super::run::run;
use crate::error::require;
use crate::flexible::{self, MAX_INPUTS, Options, Regression};
use crate::linkage;

#[derive(IntoPyObject)]
pub struct Merges<'py> {
    left: Object<'py>,
    right: Object<'py>,
    similarity: Object<'py>,
}

#[pyfunction]
pub fn average_linkage<'py>(
    neighbours: &Object<'py>,
    weights: &Object<'py>,
) -> PyResult<Merges<'py>> {
    let py = weights.py();
    let nodes = count_lists(neighbours)?;
    let neighbours = read_position_lists(neighbours, nodes, nodes)?;
    let weights =
        Input::<f64, 1>::new("weights", weights, [neighbours.iter().map(Vec::len).sum()])?;
    require(
        weights.slice().iter().all(|w| *w > 0.0 && w.is_finite()),
        "weights must be positive and finite",
    )?;
    let edges = paired(neighbours, weights.slice());
    let merges = run(py, 100 * weights.shape[0], |executor| {
        linkage::average_linkage(executor, edges)
    })?;
    Ok(Merges {
        left: array(py, merges.iter().map(|merge| merge.left as i64)),
        right: array(py, merges.iter().map(|merge| merge.right as i64)),
        similarity: array(py, merges.iter().map(|merge| merge.similarity)),
    })
}

#[pyfunction]
pub fn regress<'py>(problem: &Object<'py>) -> PyResult<Object<'py>> {
    let py = problem.py();
    let values = Input::field(problem, "values", [SOME, SOME])?;
    let [width, rows] = values.shape;
    let is_nominal = Input::field(problem, "is_nominal", [width])?;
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
    let (values, is_nominal) = (values.rows(), is_nominal.slice());
    run(py, 1000 * count * rows, |executor| {
        flexible::regress(executor, &values, is_nominal, regressions, &options)
    })?;
    Ok(result.finish())
}
