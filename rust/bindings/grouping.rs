//! The binding of the clustering.

use pyo3::prelude::*;

use super::arrays::{Input, Object, array, count_lists, paired, read_position_lists};
use super::run::run;
use crate::error::require;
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
