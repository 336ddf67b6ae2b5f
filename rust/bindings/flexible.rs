//! Bindings of the flexible sampler.

use std::sync::Arc;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyType};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::arrays::{
    ANY, Input, Object, Output, SOME, array, check_shape, count_lists, read_position_lists,
    read_positions,
};
use super::run::{run, run_reporting};
use super::vectors::VectorFields;
use crate::error::require;
use crate::flexible::{self, DrawnAs, Feature, MAX_INPUTS, Table, TestRows};

const DRAWN_AS: [DrawnAs; 4] = [
    DrawnAs::Label,
    DrawnAs::Level,
    DrawnAs::Number,
    DrawnAs::LinearNumber,
];
/// About what one row of one feature costs, in the cells that `run` counts.
const FITTING: usize = 1000;
const PLANNING: usize = 300;

/// Give what `pickle` needs to rebuild `object`: its class's `restore`, and the bytes of `state`.
fn pickled<'py>(
    object: &Object<'py>,
    state: &impl Serialize,
) -> PyResult<(Object<'py>, (Bound<'py, PyBytes>,))> {
    let bytes =
        postcard::to_allocvec(state).map_err(|cause| PyValueError::new_err(cause.to_string()))?;
    Ok((
        object.get_type().getattr("restore")?,
        (PyBytes::new(object.py(), &bytes),),
    ))
}

fn unpickled<T: DeserializeOwned>(bytes: &[u8]) -> PyResult<T> {
    let foreign = |_| {
        PyValueError::new_err(
            "This pickle is damaged, or from another version of sobol-cpi. Fit again.",
        )
    };
    postcard::from_bytes(bytes).map_err(foreign)
}

/// Cut `items` into consecutive runs of these lengths.
fn runs<T: Clone>(items: &[T], lengths: impl Iterator<Item = usize>) -> Vec<Vec<T>> {
    let mut rest = items.iter().cloned();
    lengths
        .map(|length| rest.by_ref().take(length).collect())
        .collect()
}

#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct Distributions(Arc<flexible::Distributions>);

#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct BoundDistributions {
    distributions: Arc<flexible::Distributions>,
    table: Table<'static>,
}

#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct Donors(Vec<flexible::Donors>);

/// The donors of a block, and the share of each feature that its distribution explains.
#[pyclass(frozen, get_all, module = "sobol_cpi._native")]
pub struct Planned {
    donors: Py<Donors>,
    explained: Py<PyAny>,
}

/// Tell whether each row of `values` has a point mass.
#[pyfunction]
pub fn has_atoms<'py>(values: &Object<'py>) -> PyResult<Object<'py>> {
    let (py, values) = (values.py(), Input::new("values", values, [SOME, SOME])?);
    let columns = values.rows();
    let found = run(py, FITTING * 20 * columns.len(), |executor| {
        executor.map(columns.iter(), |column| {
            !flexible::atoms_of(column).is_empty()
        })
    })?;
    Ok(array(py, found))
}

/// Read the field `repeats`: for each of `count` targets, the rows that hold one independent value.
pub fn read_repeats(problem: &Object, count: usize, rows: usize) -> PyResult<Vec<f64>> {
    let repeats = Input::<f64, 1>::field(problem, "repeats", [count])?
        .slice()
        .to_vec();
    require(
        repeats.iter().all(|one| (1.0..=rows as f64).contains(one)),
        "repeats must be between 1 and the number of rows",
    )?;
    Ok(repeats)
}

/// Read the field `folds`, which is empty or has a fold for each of the `rows`.
pub fn read_folds(problem: &Object, rows: usize) -> PyResult<Vec<u8>> {
    let folds = read_positions(
        "folds",
        &problem.getattr("folds")?,
        ANY,
        usize::from(u8::MAX),
    )?;
    require(
        folds.is_empty() || folds.len() == rows,
        "folds must be empty, or name one for each row",
    )?;
    Ok(folds.into_iter().map(|fold| fold as u8).collect())
}

#[pymethods]
impl Distributions {
    #[new]
    #[pyo3(signature = (problem, advance=None))]
    fn new(problem: &Object, advance: Option<Py<PyAny>>) -> PyResult<Self> {
        let fields = VectorFields::new(&problem.getattr("values")?)?;
        let (values, rows) = (fields.vectors()?, fields.rows());
        let width = values.len();
        let is_nominal = Input::field(problem, "is_nominal", [width])?;
        let count = count_lists(&problem.getattr("columns")?)?;
        let columns = read_position_lists(&problem.getattr("columns")?, count, width)?;
        let inputs = read_position_lists(&problem.getattr("inputs")?, count, width)?;
        require(
            columns.iter().all(|list| !list.is_empty()),
            "a feature has no column",
        )?;
        require(
            inputs.iter().all(|list| list.len() <= MAX_INPUTS),
            "a feature has too many inputs",
        )?;
        let widths = || columns.iter().map(Vec::len);
        let drawn_as = read_positions(
            "drawn_as",
            &problem.getattr("drawn_as")?,
            widths().sum(),
            DRAWN_AS.len(),
        )?;
        let linear = Input::field(problem, "linear", [drawn_as.len(), rows])?;
        let folds = read_folds(problem, rows)?;

        let feature =
            |((columns, drawn_as), (inputs, repeats)): ((&Vec<usize>, Vec<usize>), _)| Feature {
                columns: columns
                    .iter()
                    .zip(drawn_as)
                    .map(|(&column, way)| (column, DRAWN_AS[way]))
                    .collect(),
                inputs,
                repeats,
            };
        let features = columns
            .iter()
            .zip(runs(&drawn_as, widths()))
            .zip(inputs.into_iter().zip(read_repeats(problem, count, rows)?))
            .map(feature);
        let features = features.zip(runs(&linear.rows(), widths())).collect();
        let is_nominal = is_nominal.slice();
        let fit = |executor: &_| {
            flexible::Distributions::fit(executor, &values, rows, is_nominal, features, folds)
        };
        run_reporting(
            problem.py(),
            FITTING * drawn_as.len() * rows,
            advance.as_ref(),
            fit,
        )
        .map(Arc::new)
        .map(Self)
    }

    fn class_counts<'py>(&self, py: Python<'py>) -> Object<'py> {
        array(py, self.0.class_counts().map(|count| count as i64))
    }

    fn bind(&self, values: &Object) -> PyResult<BoundDistributions> {
        let rows = if self.0.folds.is_empty() {
            SOME
        } else {
            self.0.folds.len()
        };
        let (py, fields) = (values.py(), VectorFields::new(values)?);
        let columns = fields.vectors()?;
        let shape = [columns.len(), fields.rows()];
        check_shape("values", &shape, [self.0.table_width(), rows])?;
        let table = run(py, 20 * shape[0] * shape[1], |executor| {
            self.0.encode(executor, &columns, shape[1])
        })?;
        Ok(BoundDistributions {
            distributions: self.0.clone(),
            table,
        })
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<(Object<'py>, (Bound<'py, PyBytes>,))> {
        pickled(this, &*this.get().0)
    }

    #[classmethod]
    fn restore(_class: &Bound<'_, PyType>, bytes: &[u8]) -> PyResult<Self> {
        unpickled(bytes).map(Arc::new).map(Self)
    }
}

#[pymethods]
impl BoundDistributions {
    fn plan(&self, block: &Object) -> PyResult<Planned> {
        let (py, rows, known) = (block.py(), self.table.rows(), self.distributions.widths());
        let features = read_positions("features", &block.getattr("features")?, SOME, known.len())?;
        let widths = || features.iter().map(|&feature| known[feature]);
        let keys = Input::field(block, "keys", [features.len()])?;
        let strata = Input::field(block, "strata", [features.len(), rows])?;
        let repeats = read_repeats(block, features.len(), rows)?;
        let values = Input::field(block, "values", [widths().sum(), rows])?;
        let linear = Input::field(block, "linear", values.shape)?;
        let columns = runs(&values.rows(), widths())
            .into_iter()
            .zip(runs(&linear.rows(), widths()));
        let parts = features
            .iter()
            .zip(keys.slice())
            .zip(strata.rows().into_iter().zip(&repeats))
            .zip(columns);
        let tests: Vec<TestRows> = parts
            .map(
                |(((&feature, &key), (strata, &repeats)), (values, linear))| TestRows {
                    feature,
                    key,
                    values,
                    linear,
                    strata,
                    repeats,
                },
            )
            .collect();
        let planned = run(py, PLANNING * values.slice().len(), |executor| {
            self.distributions.plan(executor, &self.table, &tests)
        })?;
        let (donors, explained): (Vec<flexible::Donors>, Vec<f64>) = planned.into_iter().unzip();
        Ok(Planned {
            donors: Py::new(py, Donors(donors))?,
            explained: array(py, explained).unbind(),
        })
    }
}

#[pymethods]
impl Donors {
    fn draw<'py>(&self, py: Python<'py>, first: u64, count: usize) -> PyResult<Object<'py>> {
        let width = self.0.iter().map(|donors| donors.shape()[0]).sum();
        let mut result = Output::empty(py, [width, count, self.0[0].shape()[1]])?;
        let out = result.slice();
        run(py, 8 * out.len(), |executor| {
            flexible::draw(executor, &self.0, first, count, out)
        })?;
        Ok(result.finish())
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<(Object<'py>, (Bound<'py, PyBytes>,))> {
        pickled(this, &this.get().0)
    }

    #[classmethod]
    fn restore(_class: &Bound<'_, PyType>, bytes: &[u8]) -> PyResult<Self> {
        unpickled(bytes).map(Self)
    }
}
