//! Reading a Python `Loss` by its attributes, and checking their shapes.

use pyo3::prelude::*;

use super::arrays::{Input, Object};
use crate::auc::Auc;
use crate::losses::{Formula, Loss};

pub struct AucFields<'py> {
    original: Input<'py, f64, 2>,
    weights: Input<'py, f64, 1>,
    shares: Input<'py, f64, 1>,
    scales: Input<'py, f64, 2>,
    rounding: f64,
}

impl<'py> AucFields<'py> {
    pub fn new(record: &Object<'py>, [rows, outputs]: [usize; 2]) -> PyResult<Self> {
        Ok(Self {
            original: Input::field(record, "predicted", [rows, outputs])?,
            weights: Input::field(record, "weights", [rows])?,
            shares: Input::field(record, "shares", [outputs])?,
            scales: Input::field(record, "scales", [rows, outputs])?,
            rounding: record.getattr("rounding")?.extract()?,
        })
    }

    pub fn auc<'a>(&'a self, target: &'a [f64]) -> Auc<'a> {
        Auc {
            target,
            original: self.original.slice(),
            weights: self.weights.slice(),
            shares: self.shares.slice(),
            scales: self.scales.slice(),
            rounding: self.rounding,
        }
    }
}

pub enum LossFields<'py> {
    Rows(Formula, Option<Input<'py, f64, 2>>),
    Ranks(AucFields<'py>),
}

impl<'py> LossFields<'py> {
    pub fn new(record: &Object<'py>, shape: [usize; 2]) -> PyResult<Self> {
        if record.hasattr("shares")? {
            return AucFields::new(record, shape).map(Self::Ranks);
        }
        let name: String = record.getattr("formula")?.extract()?;
        let formula = Formula::named(&name, record.getattr("parameter")?.extract()?)?;
        let scales = Some(record.getattr("scales")?).filter(|scales| !scales.is_none());
        let scales = scales.map(|scales| Input::new("scales", &scales, shape));
        Ok(Self::Rows(formula, scales.transpose()?))
    }

    pub fn loss<'a>(&'a self, target: &'a [f64]) -> Loss<'a> {
        match self {
            Self::Rows(formula, None) => Loss::Plain(*formula),
            Self::Rows(formula, Some(scales)) => Loss::Scaled(*formula, scales.slice()),
            Self::Ranks(fields) => {
                Loss::Ranked(fields.auc(target).ranking(fields.original.slice()))
            }
        }
    }
}
