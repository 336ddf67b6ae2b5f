//! Bindings of the loss differences and the rank statistics.

use pyo3::prelude::*;

use super::arrays::{Input, Object, Output, SOME, read_positions};
use super::losses::{AucFields, LossFields};
use super::run::run;
use crate::error::require;
use crate::losses::{self, Baseline};
use crate::parallel::Executor;
use crate::ranks::{self, CLUSTERED_FIELDS, DRAW_RANK_FIELDS, SIGNED_RANK_FIELDS};
use crate::totals::{MOMENTS, Scorer, Totals};

/// Check what both accumulating kernels share, and run `kernel` on `count` draws.
fn with_scorer<'py>(
    (loss, baseline, weights, totals): (&Object<'py>, &Object<'py>, &Object<'py>, &Object<'py>),
    [features, count, rows, outputs]: [usize; 4],
    kernel: impl FnOnce(&Executor, &Scorer, Totals) + Send,
) -> PyResult<()> {
    let (py, cells) = (loss.py(), count.saturating_mul(features * rows * outputs));
    let target = Input::field(baseline, "target", [rows, outputs])?;
    let predicted = Input::field(baseline, "predicted", [rows, outputs])?;
    let tolerance = Input::field(baseline, "tolerance", [rows, outputs])?;
    let weights = Input::new("weights", weights, [rows])?;
    let mut shifts = Output::field(totals, "shifts", [features, rows, outputs])?;
    let mut differences = Output::field(totals, "differences", [features, rows])?;
    let mut moments = Output::field(totals, "moments", [features, MOMENTS, rows])?;
    let fields = LossFields::new(loss, [rows, outputs])?;
    let (target, predicted) = (target.slice(), predicted.slice());
    let (loss, tolerance, weights) = (fields.loss(target), tolerance.slice(), weights.slice());
    let totals = Totals {
        shifts: shifts.slice(),
        differences: differences.slice(),
        moments: moments.slice(),
    };
    run(py, cells, |executor| {
        let scorer = Scorer {
            baseline: Baseline::new(executor, loss, target, predicted, rows),
            tolerance,
            weights,
        };
        kernel(executor, &scorer, totals)
    })
}

#[pyfunction]
pub fn accumulate_losses<'py>(
    loss: &Object<'py>,
    baseline: &Object<'py>,
    weights: &Object<'py>,
    predictions: &Object<'py>,
    first: u64,
    totals: &Object<'py>,
) -> PyResult<()> {
    let predictions = Input::new("predictions", predictions, [SOME; 4])?;
    let (shape, predictions) = (predictions.shape, predictions.slice());
    with_scorer(
        (loss, baseline, weights, totals),
        shape,
        |executor, scorer, totals| scorer.accumulate_losses(executor, predictions, first, totals),
    )
}

#[pyfunction]
pub fn accumulate_linear<'py>(
    loss: &Object<'py>,
    baseline: &Object<'py>,
    weights: &Object<'py>,
    moves: &Object<'py>,
    count: u64,
    totals: &Object<'py>,
) -> PyResult<()> {
    require(count > 0, "count must be positive")?;
    let residuals = Input::field(moves, "residuals", [SOME, SOME])?;
    let [features, rows] = residuals.shape;
    let (keys, slopes) = (
        Input::field(moves, "keys", [features])?,
        Input::field(moves, "slopes", [features])?,
    );
    let moves = (residuals.slice(), keys.slice(), slopes.slice());
    with_scorer(
        (loss, baseline, weights, totals),
        [features, count as usize, rows, 1],
        |executor, scorer, totals| scorer.accumulate_linear(executor, moves, count, totals),
    )
}

#[pyfunction]
pub fn averaged_losses<'py>(
    loss: &Object<'py>,
    target: &Object<'py>,
    predicted: &Object<'py>,
    shifts: &Object<'py>,
    count: u64,
) -> PyResult<Object<'py>> {
    let py = shifts.py();
    require(count > 0, "count must be positive")?;
    let shifts = Input::new("shifts", shifts, [SOME; 3])?;
    let [features, rows, outputs] = shifts.shape;
    let target = Input::new("target", target, [rows, outputs])?;
    let predicted = Input::new("predicted", predicted, [rows, outputs])?;
    let fields = LossFields::new(loss, [rows, outputs])?;
    let (target, predicted) = (target.slice(), predicted.slice());
    let loss = fields.loss(target);
    let mut result = Output::empty(py, [features, rows])?;
    let (shifts, out) = (shifts.slice(), result.slice());
    run(py, shifts.len(), |executor| {
        let baseline = Baseline::new(executor, loss, target, predicted, rows);
        losses::averaged_losses(executor, &baseline, shifts, count, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn add_auc_changes<'py>(
    loss: &Object<'py>,
    target: &Object<'py>,
    predictions: &Object<'py>,
    sums: &Object<'py>,
) -> PyResult<()> {
    let py = predictions.py();
    let predictions = Input::new("predictions", predictions, [SOME; 4])?;
    let [features, _, rows, outputs] = predictions.shape;
    let target = Input::new("target", target, [rows, outputs])?;
    let fields = AucFields::new(loss, [rows, outputs])?;
    let mut sums = Output::new("sums", sums, [features, rows])?;
    let (auc, predictions, sums) = (
        fields.auc(target.slice()),
        predictions.slice(),
        sums.slice(),
    );
    run(py, 20 * predictions.len(), |executor| {
        auc.add_changes(executor, predictions, sums)
    })
}

#[pyfunction]
pub fn signed_ranks<'py>(differences: &Object<'py>) -> PyResult<Object<'py>> {
    let py = differences.py();
    let differences = Input::new("differences", differences, [SOME, SOME])?;
    let [features, rows] = differences.shape;
    let mut result = Output::empty(py, [features, SIGNED_RANK_FIELDS])?;
    let (differences, out) = (differences.slice(), result.slice());
    run(py, 8 * differences.len(), |executor| {
        ranks::signed_ranks(executor, differences, rows, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn draw_ranks<'py>(moments: &Object<'py>, count: u64) -> PyResult<Object<'py>> {
    let py = moments.py();
    let moments = Input::new("moments", moments, [SOME, MOMENTS, SOME])?;
    let [features, _, rows] = moments.shape;
    let mut result = Output::empty(py, [features, DRAW_RANK_FIELDS])?;
    let (moments, out) = (moments.slice(), result.slice());
    run(py, 2 * moments.len(), |executor| {
        ranks::draw_ranks(executor, moments, rows, count, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn clustered_ranks<'py>(
    directions: &Object<'py>,
    sizes: &Object<'py>,
    groups: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = directions.py();
    let directions = Input::new("directions", directions, [SOME, SOME])?;
    let [features, rows] = directions.shape;
    let sizes = Input::new("sizes", sizes, directions.shape)?;
    let groups = read_positions("groups", groups, rows, rows)?;
    let mut result = Output::empty(py, [features, CLUSTERED_FIELDS])?;
    let jobs = directions
        .rows()
        .into_iter()
        .zip(sizes.rows())
        .zip(result.slice().chunks_mut(CLUSTERED_FIELDS));
    run(py, 8 * features * rows, |executor| {
        executor.each(jobs, |((directions, sizes), out)| {
            out.copy_from_slice(&ranks::clustered_ranks(directions, sizes, &groups))
        });
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn clustered_draw_ranks<'py>(
    moments: &Object<'py>,
    count: u64,
    groups: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = moments.py();
    let moments = Input::new("moments", moments, [SOME, MOMENTS, SOME])?;
    let [features, _, rows] = moments.shape;
    let groups = read_positions("groups", groups, rows, rows)?;
    let mut result = Output::empty(py, [features, CLUSTERED_FIELDS])?;
    let jobs = moments
        .rows()
        .into_iter()
        .zip(result.slice().chunks_mut(CLUSTERED_FIELDS));
    run(py, 8 * features * rows, |executor| {
        executor.each(jobs, |(moments, out)| {
            out.copy_from_slice(&ranks::clustered_draw_ranks(moments, count, &groups))
        });
    })?;
    Ok(result.finish())
}
