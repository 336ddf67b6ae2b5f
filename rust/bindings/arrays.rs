//! numpy arrays as row-major slices of a checked shape.

use numpy::{
    Element, PyArray1, PyArrayDyn, PyArrayMethods, PyReadonlyArrayDyn, PyReadwriteArrayDyn,
    PyUntypedArrayMethods, dtype,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::error::{positions, segments};

pub type Object<'py> = Bound<'py, PyAny>;

/// In an expected shape: any length but zero.
pub const SOME: usize = usize::MAX;
/// In an expected shape: any length.
pub const ANY: usize = usize::MAX - 1;

pub fn check_shape<const N: usize>(
    name: &str,
    found: &[usize],
    wanted: [usize; N],
) -> PyResult<[usize; N]> {
    let fits = |(&found, wanted): (&usize, usize)| match wanted {
        ANY => true,
        SOME => (1..u32::MAX as usize).contains(&found),
        _ => found == wanted,
    };
    match <[usize; N]>::try_from(found) {
        Ok(shape) if found.iter().zip(wanted).all(fits) => Ok(shape),
        _ => {
            let shown = wanted.map(|length| match length {
                ANY => "any".into(),
                SOME => "1 or more".into(),
                _ => length.to_string(),
            });
            let message = format!(
                "{name} has shape {found:?}; expected [{}]",
                shown.join(", ")
            );
            Err(PyValueError::new_err(message))
        }
    }
}

fn converted<'py, T: Element>(
    name: &str,
    object: &Object<'py>,
) -> PyResult<Bound<'py, PyArrayDyn<T>>> {
    let (numpy, wanted) = (object.py().import("numpy")?, dtype::<T>(object.py()));
    let given = numpy.call_method1("asarray", (object,))?;
    let found = given.getattr("dtype")?;
    if !numpy
        .call_method1("can_cast", (&found, &wanted))?
        .is_truthy()?
    {
        return Err(PyValueError::new_err(format!(
            "{name} has dtype {found}; expected {wanted}"
        )));
    }
    Ok(numpy
        .call_method1("require", (given, wanted, ["C", "A"]))?
        .cast_into()?)
}

pub struct Input<'py, T: Element, const N: usize> {
    array: PyReadonlyArrayDyn<'py, T>,
    pub shape: [usize; N],
}

impl<'py, T: Element, const N: usize> Input<'py, T, N> {
    /// Borrow `object`. Another memory order or a narrower dtype is copied: `as_slice` alone
    /// would accept Fortran order and scramble the columns.
    pub fn new(name: &str, object: &Object<'py>, shape: [usize; N]) -> PyResult<Self> {
        let array = match object.cast::<PyArrayDyn<T>>() {
            Ok(array) if array.is_c_contiguous() && array.is_aligned() => array.clone(),
            _ => converted(name, object)?,
        };
        let shape = check_shape(name, array.shape(), shape)?;
        let busy = |_| PyValueError::new_err(format!("{name} is being written to"));
        Ok(Self {
            array: array.try_readonly().map_err(busy)?,
            shape,
        })
    }

    /// Borrow the field `name` of a named tuple.
    pub fn field(record: &Object<'py>, name: &str, shape: [usize; N]) -> PyResult<Self> {
        Self::new(name, &record.getattr(name)?, shape)
    }

    /// The slices along the first axis.
    pub fn rows(&self) -> Vec<&[T]> {
        let length: usize = self.shape[1..].iter().product();
        self.slice().chunks(length.max(1)).collect()
    }

    pub fn slice(&self) -> &[T] {
        self.array
            .as_slice()
            .expect("made contiguous and aligned in `new`")
    }
}

pub struct Output<'py, T: Element, const N: usize> {
    array: PyReadwriteArrayDyn<'py, T>,
    pub shape: [usize; N],
}

impl<'py, T: Element, const N: usize> Output<'py, T, N> {
    /// Borrow `object` to write into it, which rules out a copy.
    pub fn new(name: &str, object: &Object<'py>, shape: [usize; N]) -> PyResult<Self> {
        let unfit = || {
            let wanted = dtype::<T>(object.py());
            PyValueError::new_err(format!(
                "{name} must be an unshared, writeable, C-ordered {wanted} array"
            ))
        };
        let array = object.cast::<PyArrayDyn<T>>().map_err(|_| unfit())?;
        let shape = check_shape(name, array.shape(), shape)?;
        if !array.is_c_contiguous() || !array.is_aligned() {
            return Err(unfit());
        }
        Ok(Self {
            array: array.try_readwrite().map_err(|_| unfit())?,
            shape,
        })
    }

    /// Borrow the field `name` of a named tuple.
    pub fn field(record: &Object<'py>, name: &str, shape: [usize; N]) -> PyResult<Self> {
        Self::new(name, &record.getattr(name)?, shape)
    }

    /// Allocated by numpy, so that a size out of reach raises instead of aborting.
    pub fn empty(py: Python<'py>, shape: [usize; N]) -> PyResult<Self> {
        let array = py
            .import("numpy")?
            .call_method1("empty", (shape, dtype::<T>(py)))?;
        Self::new("the result", &array, [SOME; N])
    }

    pub fn slice(&mut self) -> &mut [T] {
        self.array.as_slice_mut().expect("checked in `new`")
    }

    pub fn finish(self) -> Object<'py> {
        self.array.as_any().clone()
    }
}

/// Read a vector of positions below `bound`.
pub fn read_positions(
    name: &str,
    object: &Object,
    length: usize,
    bound: usize,
) -> PyResult<Vec<usize>> {
    Ok(positions(
        name,
        Input::new(name, object, [length])?.slice(),
        bound,
    )?)
}

/// Read `count` lists from the `offsets` and `items` of a `Lists`.
pub fn read_lists<T: Element + Copy>(lists: &Object, count: usize) -> PyResult<Vec<Vec<T>>> {
    let items = Input::<T, 1>::field(lists, "items", [ANY])?;
    let offsets = Input::field(lists, "offsets", [count + 1])?;
    let ranges = segments("offsets", offsets.slice(), items.shape[0])?;
    Ok(ranges
        .into_iter()
        .map(|range| items.slice()[range].to_vec())
        .collect())
}

/// Read `count` lists of positions below `bound`.
pub fn read_position_lists(
    lists: &Object,
    count: usize,
    bound: usize,
) -> PyResult<Vec<Vec<usize>>> {
    let lists = read_lists(lists, count)?;
    Ok(lists
        .iter()
        .map(|list| positions("items", list, bound))
        .collect::<Result<_, _>>()?)
}

/// Pair each item of `lists` with its entry in `values`, which follow the items in order.
pub fn paired<T>(lists: Vec<Vec<T>>, values: &[f64]) -> Vec<Vec<(T, f64)>> {
    let mut rest = values.iter().copied();
    let pair = |list: Vec<T>| list.into_iter().zip(rest.by_ref()).collect();
    lists.into_iter().map(pair).collect()
}

/// Count the lists of a `Lists`.
pub fn count_lists(lists: &Object) -> PyResult<usize> {
    Ok(lists.getattr("offsets")?.len()?.saturating_sub(1))
}

/// Give the offsets of lists of these lengths.
pub fn offsets(lengths: impl Iterator<Item = usize>) -> Vec<i64> {
    let ends = lengths.scan(0, |end, length| {
        *end += length as i64;
        Some(*end)
    });
    [0].into_iter().chain(ends).collect()
}

/// Make a numpy array of a vector.
pub fn array<T: Element>(py: Python<'_>, values: impl IntoIterator<Item = T>) -> Object<'_> {
    PyArray1::from_iter(py, values).into_any()
}
