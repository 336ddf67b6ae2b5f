//! The record `Vectors`, with its indices checked.

use numpy::Element;
use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, SOME};
use crate::error::{check_offsets, require};
use crate::vectors::Vector;

pub struct VectorFields<'py, T: Element> {
    dense: Input<'py, T, 2>,
    places: Input<'py, i64, 1>,
    offsets: Input<'py, i64, 1>,
    stored_rows: Input<'py, i64, 1>,
    values: Input<'py, T, 1>,
    rest: Input<'py, T, 1>,
}

impl<'py, T: Element + Copy> VectorFields<'py, T> {
    pub fn new(record: &Object<'py>) -> PyResult<Self> {
        let (places, lists) = (
            Input::field(record, "places", [SOME])?,
            record.getattr("stored_rows")?,
        );
        let stored_rows = Input::field(&lists, "items", [ANY])?;
        let offsets = Input::field(&lists, "offsets", [places.shape[0] + 1])?;
        check_offsets("offsets", offsets.slice(), stored_rows.shape[0])?;
        Ok(Self {
            dense: Input::field(record, "dense", [ANY, SOME])?,
            offsets,
            values: Input::field(record, "values", stored_rows.shape)?,
            rest: Input::field(record, "rest", places.shape)?,
            places,
            stored_rows,
        })
    }

    pub fn rows(&self) -> usize {
        self.dense.shape[1]
    }

    /// The number of values that are stored.
    pub fn cells(&self) -> usize {
        let dense = self.places.slice().iter().filter(|&&place| place >= 0);
        dense.count() * self.rows() + self.values.shape[0]
    }

    pub fn width(&self) -> usize {
        self.places.shape[0]
    }

    pub fn vectors(&self) -> PyResult<Vec<Vector<'_, T>>> {
        (0..self.width()).map(|index| self.vector(index)).collect()
    }

    /// Read the vector at an `index` below `width`. A kernel that needs few spares checking the rest.
    pub fn vector(&self, index: usize) -> PyResult<Vector<'_, T>> {
        if let Ok(place) = usize::try_from(self.places.slice()[index]) {
            require(
                place < self.dense.shape[0],
                "places holds a row that dense lacks",
            )?;
            return Ok(Vector::Dense(
                self.dense.slice()[place * self.rows()..][..self.rows()].into(),
            ));
        }
        let ends = &self.offsets.slice()[index..];
        let range = ends[0] as usize..ends[1] as usize;
        let own = &self.stored_rows.slice()[range.clone()];
        let is_inside = own.first().is_none_or(|&first| first >= 0)
            && own.last().is_none_or(|&last| last < self.rows() as i64);
        require(
            is_inside && own.is_sorted_by(|a, b| a < b),
            "stored_rows must rise within the rows of dense",
        )?;
        Ok(Vector::Sparse {
            rows: own.into(),
            values: self.values.slice()[range].into(),
            rest: self.rest.slice()[index],
        })
    }
}
