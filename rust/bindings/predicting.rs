//! Bindings of the shortcuts, and of the tables of draws that a model is called on.

use numpy::{Element, PyArrayDyn};
use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, Output, SOME, array};
use super::run::run;
use super::vectors::VectorFields;
use crate::distinct::Repeats;
use crate::error::{require, segments};
use crate::expansion::{self, Cell};
use crate::hidden::{self, Activation, Layer};
use crate::linear::{self, Replaced};
use crate::trees::{self, Forest, Layout};

#[pyfunction]
pub fn write_columns(
    buffer: &Object,
    copies: &Object,
    columns: &Object,
    values: &Object,
) -> PyResult<()> {
    if buffer.is_instance_of::<PyArrayDyn<f32>>() {
        write_cells::<f32>(buffer, copies, columns, values)
    } else {
        write_cells::<f64>(buffer, copies, columns, values)
    }
}

fn write_cells<T: Cell + Element>(
    buffer: &Object,
    copies: &Object,
    columns: &Object,
    values: &Object,
) -> PyResult<()> {
    let py = buffer.py();
    let mut buffer = Output::<T, 3>::new("buffer", buffer, [SOME; 3])?;
    let [_, rows, width] = buffer.shape;
    let copies = Input::new("copies", copies, [ANY])?;
    let columns = Input::new("columns", columns, copies.shape)?;
    let values = Input::new("values", values, [copies.shape[0], rows])?;
    let (buffer, copies, columns, values) = (
        buffer.slice(),
        copies.slice(),
        columns.slice(),
        values.slice(),
    );
    run(py, 8 * values.len(), |executor| {
        expansion::write_columns(executor, buffer, [rows, width], copies, columns, values)
    })??;
    Ok(())
}

#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct DistinctRows {
    distinct: Repeats,
    /// Features, draws and rows.
    shape: [usize; 3],
}

#[pymethods]
impl DistinctRows {
    #[new]
    fn new(values: &Object, offsets: &Object, draws: &Object) -> PyResult<Self> {
        let py = values.py();
        let draws = Input::new("draws", draws, [SOME; 3])?;
        let [columns, count, rows] = draws.shape;
        let values = Input::new("values", values, [columns, rows])?;
        let offsets = Input::new("offsets", offsets, [SOME])?;
        let features = &segments("offsets", offsets.slice(), columns)?;
        require(!features.is_empty(), "offsets must hold a feature")?;
        let total = features.len().saturating_mul(count * rows);
        require(total < u32::MAX as usize, "too many draws at once")?;
        let block = Replaced {
            features,
            draws: draws.slice(),
            count,
            rows,
        };
        let values = values.slice();
        let distinct = run(py, block.draws.len(), |executor| {
            Repeats::find(executor, values, &block)
        })?;
        let shape = [features.len(), count, rows];
        Ok(Self { distinct, shape })
    }

    fn new_rows(&self) -> usize {
        self.distinct.new_rows
    }

    fn draws<'py>(&self, py: Python<'py>) -> Object<'py> {
        array(py, self.distinct.draws())
    }

    fn scatter<'py>(&self, found: &Object<'py>, base: &Object<'py>) -> PyResult<Object<'py>> {
        let (py, [features, count, rows]) = (base.py(), self.shape);
        let base = Input::new("base", base, [rows, SOME])?;
        let found = Input::new("found", found, [ANY, base.shape[1]])?;
        let is_complete = found.shape[0] == self.distinct.new_rows;
        require(is_complete, "found needs a row for each distinct row")?;
        let mut result = Output::empty(py, [features, count, rows, base.shape[1]])?;
        let (found, base, out) = (found.slice(), base.slice(), result.slice());
        run(py, out.len(), |executor| {
            self.distinct.scatter(executor, found, base, out);
        })?;
        Ok(result.finish())
    }
}

#[pyfunction]
pub fn linear_scores<'py>(
    base: &Object<'py>,
    coefficients: &Object<'py>,
    values: &Object<'py>,
    offsets: &Object<'py>,
    draws: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = base.py();
    let draws = Input::new("draws", draws, [SOME; 3])?;
    let [columns, count, rows] = draws.shape;
    let base = Input::new("base", base, [rows, SOME])?;
    let coefficients = Input::new("coefficients", coefficients, [columns, base.shape[1]])?;
    let values = Input::new("values", values, [columns, rows])?;
    let features = &segments(
        "offsets",
        Input::new("offsets", offsets, [SOME])?.slice(),
        columns,
    )?;
    let block = Replaced {
        features,
        draws: draws.slice(),
        count,
        rows,
    };
    let mut result = Output::empty(py, [features.len(), count, rows, base.shape[1]])?;
    let (base, coefficients, values, out) = (
        base.slice(),
        coefficients.slice(),
        values.slice(),
        result.slice(),
    );
    run(py, out.len().max(block.draws.len()), |executor| {
        linear::linear_scores(executor, base, coefficients, values, &block, out);
    })?;
    Ok(result.finish())
}

#[pyfunction]
pub fn hidden_moves<'py>(
    layer: &Object<'py>,
    units: &Object<'py>,
    values: &Object<'py>,
    offsets: &Object<'py>,
    draws: &Object<'py>,
) -> PyResult<Object<'py>> {
    let py = layer.py();
    let draws = Input::new("draws", draws, [SOME; 3])?;
    let [columns, count, rows] = draws.shape;
    let slopes = Input::field(layer, "slopes", [columns, SOME])?;
    let width = slopes.shape[1];
    let weights = Input::field(layer, "weights", [SOME, width])?;
    let units = Input::new("units", units, [rows, width])?;
    let values = Input::new("values", values, [columns, rows])?;
    let offsets = Input::new("offsets", offsets, [SOME])?;
    let features = &segments("offsets", offsets.slice(), columns)?;
    let mut result = Output::empty(py, [features.len(), rows, count, weights.shape[0]])?;
    let layer = Layer {
        slopes: slopes.slice(),
        weights: weights.slice(),
        width,
        activation: Activation::numbered(
            layer.getattr("activation")?.extract()?,
            layer.getattr("degree")?.extract()?,
        )?,
        curvature: layer.getattr("curvature")?.extract()?,
    };
    let block = Replaced {
        features,
        draws: draws.slice(),
        count,
        rows,
    };
    let (units, values, out) = (units.slice(), values.slice(), result.slice());
    let cells = out.len().max(block.draws.len()).saturating_mul(width);
    run(py, cells, |executor| {
        hidden::hidden_moves(executor, &layer, units, values, &block, out);
    })?;
    Ok(result.finish())
}

#[pyclass(frozen, module = "sobol_cpi._native")]
pub struct Trees(trees::Trees);

#[pymethods]
impl Trees {
    #[new]
    fn new(layout: &Object, columns: &Object, outputs: usize) -> PyResult<Self> {
        let py = layout.py();
        require(outputs < u32::MAX as usize, "too many outputs")?;
        let fields = VectorFields::new(columns)?;
        let integers =
            |name: &str, length| Input::<i64, 1>::new(name, &layout.get_item(name)?, [length]);
        let floats =
            |name: &str, length| Input::<f64, 1>::new(name, &layout.get_item(name)?, [length]);
        let (roots, column) = (integers("roots", SOME)?, integers("column", SOME)?);
        let ([trees], [nodes]) = (roots.shape, column.shape);
        let (left, right) = (integers("left", nodes)?, integers("right", nodes)?);
        let (tree_outputs, offsets) = (
            integers("tree_outputs", trees)?,
            integers("category_offsets", nodes + 1)?,
        );
        let (threshold, categories) = (floats("threshold", nodes)?, floats("categories", ANY)?);
        let flags = Input::new("flags", &layout.get_item("flags")?, [nodes])?;
        let leaf_values = Input::new(
            "leaf_values",
            &layout.get_item("leaf_values")?,
            [nodes, SOME],
        )?;
        let layout = Layout {
            roots: roots.slice(),
            tree_outputs: tree_outputs.slice(),
            column: column.slice(),
            threshold: threshold.slice(),
            left: left.slice(),
            right: right.slice(),
            flags: flags.slice(),
            category_offsets: offsets.slice(),
            categories: categories.slice(),
            leaf_values: leaf_values.slice(),
        };
        let (columns, rows) = (fields.vectors()?, fields.rows());
        let found = run(py, nodes + 10 * rows * trees, |executor| {
            Forest::new(&layout, columns.len(), outputs)
                .map(|forest| trees::Trees::new(executor, forest, &columns, rows))
        })??;
        Ok(Self(found))
    }

    fn scores<'py>(&self, py: Python<'py>) -> PyResult<Object<'py>> {
        let mut result = Output::empty(py, [self.0.rows, self.0.outputs])?;
        let out = result.slice();
        run(py, 20 * out.len(), |executor| self.0.scores(executor, out))?;
        Ok(result.finish())
    }

    fn replaced_scores<'py>(
        &self,
        base: &Object<'py>,
        columns: &Object<'py>,
        offsets: &Object<'py>,
        draws: &Object<'py>,
    ) -> PyResult<Object<'py>> {
        let (py, rows, outputs) = (base.py(), self.0.rows, self.0.outputs);
        let base = Input::new("base", base, [rows, outputs])?;
        let draws = Input::new("draws", draws, [SOME, SOME, rows])?;
        let [width, count, _] = draws.shape;
        let columns = Input::new("columns", columns, [width])?;
        let features = &segments(
            "offsets",
            Input::new("offsets", offsets, [SOME])?.slice(),
            width,
        )?;
        let block = Replaced {
            features,
            draws: draws.slice(),
            count,
            rows,
        };
        let mut result = Output::empty(py, [features.len(), count, rows, outputs])?;
        let (base, columns, out) = (base.slice(), columns.slice(), result.slice());
        run(py, 100 * out.len(), |executor| {
            self.0.replaced_scores(executor, base, columns, &block, out)
        })??;
        Ok(result.finish())
    }
}
