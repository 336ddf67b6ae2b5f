//! The values that a column takes: counting them, numbering them, and snapping draws to them.

use crate::parallel::Executor;
use crate::vectors::Vector;

/// Map a value to an integer in the same order. Missing values are all equal, and come last.
pub fn word(value: f64) -> u64 {
    let bits = (value + 0.0).to_bits();
    match value {
        _ if value.is_nan() => u64::MAX,
        _ if value < 0.0 => !bits,
        _ => bits | 1 << 63,
    }
}

/// The inverse of `word`.
pub fn value_of(word: u64) -> f64 {
    f64::from_bits(if word >> 63 == 1 {
        word ^ 1 << 63
    } else {
        !word
    })
}

#[derive(Clone)]
pub struct Level {
    pub value: f64,
    pub count: usize,
    pub first_row: usize,
}

impl Level {
    const NONE: Self = Self {
        value: 0.0,
        count: 0,
        first_row: usize::MAX,
    };

    fn absorb(&mut self, other: &Self) {
        self.count += other.count;
        if other.first_row < self.first_row && other.count > 0 {
            (self.first_row, self.value) = (other.first_row, other.value);
        }
    }
}

/// Whole numbers from 0 up to this are counted in a table. Any others are sorted.
const COUNTED: f64 = 16_384.0;

/// List the distinct values of a vector of this many `rows`, in rising order.
pub fn levels(vector: &Vector<f64>, rows: usize) -> Vec<Level> {
    let cell = |first_row: usize, value: f64| Level {
        value,
        count: 1,
        first_row,
    };
    match vector {
        Vector::Dense(values) => merged((0..).zip(&**values).map(|(row, &x)| cell(row, x)), rows),
        Vector::Sparse {
            rows: stored,
            values,
            rest,
        } => {
            let leading = (0..)
                .zip(&**stored)
                .take_while(|(place, row)| place == *row);
            let absent = Level {
                count: rows - stored.len(),
                ..cell(leading.count(), *rest)
            };
            let cells = stored.iter().zip(&**values);
            let cells = cells.map(|(&row, &value)| cell(row as usize, value));
            merged(cells.chain([absent]), stored.len())
        }
    }
}

/// Join the levels that have one value. There are about `count` of them.
fn merged(cells: impl Iterator<Item = Level>, count: usize) -> Vec<Level> {
    let limit = COUNTED.min(4.0 * count as f64 + 1.0);
    let (mut counted, mut others) = (Vec::new(), Vec::new());
    for cell in cells {
        let place = cell.value as usize;
        if cell.value < limit && place as f64 == cell.value {
            if place >= counted.len() {
                counted.resize(place + 1, Level::NONE);
            }
            counted[place].absorb(&cell);
        } else {
            others.push(cell);
        }
    }
    others.extend(counted);
    others.retain(|level| level.count > 0);
    others.sort_unstable_by_key(|level| word(level.value));
    others.dedup_by(|next, kept| {
        let is_same = word(next.value) == word(kept.value);
        if is_same {
            kept.absorb(next);
        }
        is_same
    });
    others.shrink_to_fit();
    others
}

/// Find each value's position in `listed`, or −1. If nothing is listed, keep the values.
pub fn level_codes(values: &[f64], listed: &[f64], out: &mut [f64]) {
    if listed.is_empty() {
        return out.copy_from_slice(values);
    }
    let mut sorted: Vec<(u64, usize)> = listed.iter().map(|&value| word(value)).zip(0..).collect();
    sorted.sort_unstable();
    for (code, &value) in out.iter_mut().zip(values) {
        let wanted = word(value);
        let found = sorted.get(sorted.partition_point(|pair| pair.0 < wanted));
        *code = found
            .filter(|pair| pair.0 == wanted)
            .map_or(-1.0, |pair| pair.1 as f64);
    }
}

/// The draws that `snap` looks up together.
const SEARCHED: usize = 64;

/// Move each of `draws` to the nearest value that is `held`, or is `known` and lies between those.
pub fn snap(executor: &Executor, draws: &mut [f64], held: &[f64], known: &[f64]) {
    let mut words: Vec<u64> = held
        .iter()
        .filter(|value| !value.is_nan())
        .map(|&value| word(value))
        .collect();
    let (low, high) = words.iter().fold((u64::MAX, 0), |(low, high), &word| {
        (low.min(word), high.max(word))
    });
    words.extend(
        known
            .iter()
            .map(|&value| word(value))
            .filter(|&word| low < word && word < high),
    );
    words.sort_unstable();
    words.dedup();
    let support: Vec<f64> = words.into_iter().map(value_of).collect();
    // Just off the midpoint, where sums of whole numbers land and rounding would decide.
    let bounds: Vec<f64> = support
        .windows(2)
        .map(|pair| pair[0] + (pair[1] - pair[0]) * (0.5 + 1e-7))
        .collect();
    executor.each(
        draws.chunks_mut(1 << 15).filter(|_| !support.is_empty()),
        |run| {
            for values in run.chunks_mut(SEARCHED) {
                // Binary searches in step, so that none waits for its own loads.
                let (mut places, mut span) = ([0; SEARCHED], support.len());
                while span > 1 {
                    let half = span / 2;
                    for (place, value) in places.iter_mut().zip(&*values) {
                        let is_above = bounds[*place + half - 1] < *value;
                        *place = std::hint::select_unpredictable(is_above, *place + half, *place);
                    }
                    span -= half;
                }
                for (value, place) in values.iter_mut().zip(places) {
                    *value = if value.is_nan() {
                        *value
                    } else {
                        support[place]
                    };
                }
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_of_either_sign_and_missing_values_are_one_level_each() {
        let found = levels(
            &Vector::Dense(vec![f64::NAN, 0.0, -2.0, -0.0, f64::NAN].into()),
            5,
        );
        let summary: Vec<_> = found
            .iter()
            .map(|level| (level.count, level.first_row))
            .collect();
        assert_eq!(summary, [(1, 2), (2, 1), (2, 0)]);
    }

    #[test]
    fn known_values_count_only_between_held_ones() {
        let mut draws = [-5.0, 3.4, 20.0];
        snap(&Executor::default(), &mut draws, &[0.0, 10.0], &[3.0, 19.0]);
        assert_eq!(draws, [0.0, 3.0, 10.0]);
    }
}
