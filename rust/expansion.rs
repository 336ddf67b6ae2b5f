//! The expanded table: copies of the test rows, in which single columns are rewritten.

use crate::error::{Result, positions};
use crate::parallel::Executor;

pub trait Cell: Copy + Send {
    fn from_f64(value: f64) -> Self;
}

impl Cell for f64 {
    fn from_f64(value: f64) -> Self {
        value
    }
}

impl Cell for f32 {
    fn from_f64(value: f64) -> Self {
        value as f32
    }
}

/// `buffer[copies[w], :, columns[w]] = values[w]` for each write `w`, in order.
///
/// A write misses the cache on every row. Restoring the last feature's column and filling the
/// next one's in the same pass pays for those misses once.
pub fn write_columns<T: Cell>(
    executor: &Executor,
    buffer: &mut [T],
    [rows, width]: [usize; 2],
    copies: &[i64],
    columns: &[i64],
    values: &[f64],
) -> Result<()> {
    let mut writes = vec![Vec::new(); buffer.len() / (rows * width)];
    let copies = positions("copies", copies, writes.len())?;
    let columns = positions("columns", columns, width)?;
    for ((copy, column), source) in copies.into_iter().zip(columns).zip(values.chunks(rows)) {
        writes[copy].push((column, source));
    }
    let jobs = buffer.chunks_mut(rows * width).zip(writes);
    executor.each(jobs.filter(|job| !job.1.is_empty()), |(copy, writes)| {
        if let [(restored, old), (filled, new)] = writes[..] {
            for (cells, (&old, &new)) in copy.chunks_exact_mut(width).zip(old.iter().zip(new)) {
                prefetch(cells.as_ptr().wrapping_add(ROWS_AHEAD * width + filled));
                (cells[restored], cells[filled]) = (T::from_f64(old), T::from_f64(new));
            }
            return;
        }
        for (row, cells) in copy.chunks_exact_mut(width).enumerate() {
            for &(column, source) in &writes {
                cells[column] = T::from_f64(source[row]);
            }
        }
    });
    Ok(())
}

const ROWS_AHEAD: usize = 16;

/// Ask for a cell ahead of time. Rows lie too far apart for the processor to do so by itself.
#[inline(always)]
fn prefetch<T>(_cell: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, valid for any address, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_cell.cast());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_write_to_a_column_wins() {
        let mut buffer = [0f32; 8];
        let values = [1.0, 2.0, 3.0, 4.0];
        write_columns(
            &Executor::default(),
            &mut buffer,
            [2, 2],
            &[1, 1],
            &[0, 0],
            &values,
        )
        .unwrap();
        assert_eq!(buffer, [0.0, 0.0, 0.0, 0.0, 3.0, 0.0, 4.0, 0.0]);
    }
}
