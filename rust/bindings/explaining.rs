//! Bindings of the kernels behind `explain`: its shares and its effect curves.

use ndarray::ArrayView2;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::arrays::{Input, Object, Output, SOME, array, read_position_lists, read_positions};
use super::run::run;
use crate::effects::Draws;
use crate::error::{positions, require};
use crate::shares::{self, BinnedColumn, Boosting, Calibration, Moments, NestedFit, Terms};

/// Columns that are binned once for many runs of boosting.
#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct TreeTable {
    columns: Vec<BinnedColumn>,
    rows: usize,
}

#[pymethods]
impl TreeTable {
    #[new]
    fn new(values: &Object, is_nominal: &Object, features: &Object, bins: usize) -> PyResult<Self> {
        let py = values.py();
        let values = Input::new("values", values, [SOME, SOME])?;
        let [width, rows] = values.shape;
        let is_nominal = Input::<bool, 1>::new("is_nominal", is_nominal, [width])?;
        let features = read_positions("features", features, width, shares::MAX_FEATURES)?;
        require((2..=255).contains(&bins), "bins must be from 2 to 255")?;
        let jobs = values
            .rows()
            .into_iter()
            .zip(is_nominal.slice())
            .zip(features)
            .enumerate();
        let columns = run(py, 20 * width * rows, |executor| {
            executor.map(jobs, |(index, ((values, &is_nominal), feature))| {
                BinnedColumn::new(values, is_nominal, bins, index, feature)
            })
        })?;
        Ok(Self { columns, rows })
    }
}

/// Boost on each list of `inputs`. Gives the `sizes` of the splits on each column. If there are any,
/// it also gives the `terms` on all rows, and the `features` that each reads, as terms by features.
#[pyfunction]
pub fn boosted_terms<'py>(problem: &Object<'py>) -> PyResult<Bound<'py, PyDict>> {
    let py = problem.py();
    let table = problem.getattr("table")?.cast_into::<TreeTable>()?;
    let TreeTable { columns, rows } = table.get();
    let targets = Input::<f64, 2>::field(problem, "targets", [SOME, SOME])?;
    let [count, learnt] = targets.shape;
    require(
        learnt <= shares::MAX_ROWS.min(*rows),
        "targets has too many rows",
    )?;
    let inputs = read_position_lists(&problem.getattr("inputs")?, count, columns.len())?;
    let effort = problem.getattr("effort")?;
    let options = Boosting {
        max_trees: effort.getattr("max_trees")?.extract()?,
        max_leaves: effort.getattr("max_leaves")?.extract()?,
        learning_rate: effort.getattr("learning_rate")?.extract()?,
        split_cost: effort.getattr("split_cost")?.extract()?,
        least_gain: effort.getattr("least_gain")?.extract()?,
        least_errors: effort.getattr("least_errors")?.extract()?,
        holds_out: effort.getattr("holds_out")?.is_truthy()?,
    };
    let max_terms: usize = effort.getattr("max_terms")?.extract()?;
    require(max_terms >= 2, "max_terms must be at least 2")?;

    let jobs = inputs.into_iter().zip(targets.rows()).enumerate();
    let trees = run(py, 1000 * count * rows, |executor| {
        executor.map(jobs, |(index, (inputs, target))| {
            let own: Vec<&BinnedColumn> = inputs.iter().map(|&j| &columns[j]).collect();
            shares::boost(executor, &own, target, &options, index)
        })
    })?;
    let trees: Vec<_> = trees.into_iter().flatten().collect();
    let (terms, found) = (Terms::of(&trees, max_terms), PyDict::new(py));
    let mut sizes = vec![0.0; columns.len()];
    for split in trees.iter().flatten() {
        sizes[split.column.index] += split.size;
    }
    found.set_item("sizes", array(py, sizes))?;
    if terms.features.is_empty() {
        return Ok(found);
    }
    let mut values = Output::empty(py, [terms.features.len(), *rows])?;
    let out = values.slice();
    run(py, 10 * trees.len() * rows, |executor| {
        terms.evaluate(executor, &trees, *rows, out)
    })?;
    let bits = |set: u128| (0..shares::MAX_FEATURES).map(move |bit| set >> bit & 1 == 1);
    let features = array(py, terms.features.iter().copied().flat_map(bits));
    found.set_item("terms", values.finish())?;
    found.set_item(
        "features",
        features.call_method1("reshape", (-1, shares::MAX_FEATURES))?,
    )?;
    Ok(found)
}

/// Fit the prefixes of each ordering, and let `write` fill its `length` of the result.
fn for_orderings<'py, T: numpy::Element + Send>(
    problem: &Object<'py>,
    length: impl Fn(usize, usize) -> usize,
    write: impl Fn(&NestedFit, &mut [T]) + Sync,
) -> PyResult<Object<'py>> {
    let py = problem.py();
    let right = Input::field(problem, "right", [SOME])?;
    let [width] = right.shape;
    let gram = Input::field(problem, "gram", [width, width])?;
    let arrivals = Input::field(problem, "arrivals", [SOME, width])?;
    let steps: usize = problem.getattr("steps")?.extract()?;
    require(
        (1..=shares::MAX_FEATURES).contains(&steps),
        "steps is out of range",
    )?;
    let (count, length) = (arrivals.shape[0], length(steps, width));
    let arrivals = positions("arrivals", arrivals.slice(), steps + 1)?;
    let moments = Moments {
        gram: gram.slice(),
        right: right.slice(),
    };
    let mut result = Output::empty(py, [count, length])?;
    let jobs = arrivals
        .chunks(width)
        .zip(result.slice().chunks_mut(length));
    run(py, count * width * width * width / 16, |executor| {
        executor.each(jobs, |(arrivals, out)| {
            write(&NestedFit::new(&moments, arrivals, steps), out)
        })
    })?;
    Ok(result.finish())
}

/// Give the sum of squares that each step adds, as orderings by steps.
#[pyfunction]
pub fn nested_gains<'py>(problem: &Object<'py>) -> PyResult<Object<'py>> {
    for_orderings(problem, |steps, _| steps, NestedFit::gains)
}

/// Give the slopes after each step, as orderings by steps and terms.
#[pyfunction]
pub fn nested_slopes<'py>(problem: &Object<'py>) -> PyResult<Object<'py>> {
    for_orderings(problem, |steps, width| steps * width, NestedFit::slopes)
}

fn matrix<'a>(input: &'a Input<f32, 2>) -> ArrayView2<'a, f32> {
    ArrayView2::from_shape(input.shape, input.slice()).expect("the array's own shape")
}

/// Give each fit's calibrated predictions, as fits by rows.
#[pyfunction]
pub fn calibrated_fits<'py>(
    slopes: &Object<'py>,
    terms: &Object<'py>,
    calibration: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = slopes.py();
    let slopes = Input::new("slopes", slopes, [SOME, SOME])?;
    let terms = Input::new("terms", terms, [slopes.shape[1], SOME])?;
    let learnt = Input::field(calibration, "terms", [slopes.shape[1], SOME])?;
    let target = Input::field(calibration, "target", [learnt.shape[1]])?;
    let calibration = Calibration {
        terms: matrix(&learnt),
        target: target.slice(),
        scores: calibration.getattr("scores")?.extract()?,
        bounds: calibration.getattr("bounds")?.extract()?,
    };
    let mut result = Output::empty(py, [slopes.shape[0], terms.shape[1]])?;
    let (slopes, terms, out) = (matrix(&slopes), matrix(&terms), result.slice());
    run(py, slopes.len() * terms.ncols() / 16, |executor| {
        shares::predict(executor, slopes, terms, &calibration, out)
    })?;
    Ok(result.finish())
}

/// Give the normal equations of an effect curve in each batch of rows, as batches by knots by
/// knots and then outputs.
#[pyfunction]
pub fn effect_sums<'py>(problem: &Object<'py>) -> PyResult<Object<'py>> {
    let py = problem.py();
    let places = Input::<f32, 2>::field(problem, "places", [SOME, SOME])?;
    let [rows, count] = places.shape;
    let predictions = Input::field(problem, "predictions", [rows, count, SOME])?;
    let weights = Input::field(problem, "weights", [rows])?;
    let batches = read_positions("batches", &problem.getattr("batches")?, rows, 1024)?;
    let knots: usize = problem.getattr("knots")?.extract()?;
    require((1..=1024).contains(&knots), "knots must be from 1 to 1024")?;
    let is_inside = |place: &f32| (0.0..=(knots - 1) as f32).contains(place);
    require(
        places.slice().iter().all(is_inside),
        "places must lie among the knots",
    )?;
    let draws = Draws {
        places: places.slice(),
        predictions: predictions.slice(),
        weights: weights.slice(),
        count,
        outputs: predictions.shape[2],
    };
    let mut members = vec![Vec::new(); batches.iter().max().map_or(0, |last| last + 1)];
    (0..rows).for_each(|row| members[batches[row]].push(row));
    let width = knots + draws.outputs;
    let mut result = Output::empty(py, [members.len(), knots, width])?;
    let jobs = members
        .into_iter()
        .zip(result.slice().chunks_mut(knots * width));
    run(py, 4 * rows * count, |executor| {
        executor.each(jobs, |(own, sums)| {
            sums.fill(0.0);
            own.into_iter()
                .for_each(|row| draws.add_row(row, knots, sums));
        })
    })?;
    Ok(result.finish())
}
