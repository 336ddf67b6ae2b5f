//! The values that a column takes: counting them, numbering them, and snapping draws to them.

use crate::numbering::Numbering;
use crate::parallel::Executor;
use crate::sorting::{count_below, sort_words};
use crate::vectors::Vector;

/// Map a value to an integer in the same order. Missing values are all equal, and come last.
#[inline(always)]
pub fn word(value: f64) -> u64 {
    let bits = (value + 0.0).to_bits();
    let flips = (bits as i64 >> 63) as u64 | 1 << 63;
    (bits ^ flips) | u64::from(value.is_nan()).wrapping_neg()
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

/// List the distinct values of a vector of this many `rows`, in rising order.
pub fn levels(vector: &Vector<f64>, rows: usize) -> Vec<Level> {
    let mut found = match vector {
        Vector::Dense(values) => counted(values),
        Vector::Sparse {
            rows: stored,
            values,
            rest,
        } => {
            let mut found = counted(values);
            (found.iter_mut()).for_each(|level| level.first_row = stored[level.first_row] as usize);
            let leading = (0..)
                .zip(&**stored)
                .take_while(|(place, row)| place == *row);
            found.extend((stored.len() < rows).then(|| Level {
                value: *rest,
                count: rows - stored.len(),
                first_row: leading.count(),
            }));
            found
        }
    };
    found.sort_unstable_by_key(|level| (word(level.value), level.first_row));
    found.dedup_by(|next, kept| {
        let is_same = word(next.value) == word(kept.value);
        kept.count += if is_same { next.count } else { 0 };
        is_same
    });
    found
}

/// Count the values by their bits, which tell 0 from −0, and some NaN from others.
fn counted(values: &[f64]) -> Vec<Level> {
    let (mut numbering, mut found) = (Numbering::default(), Vec::<Level>::new());
    let mut add = |first_row: usize, value: f64, count: usize| match found
        .get_mut(numbering.number(value.to_bits()) as usize)
    {
        Some(level) => level.count += count,
        None => found.push(Level {
            value,
            count,
            first_row,
        }),
    };
    for (start, run) in (0..).step_by(16).zip(values.chunks(16)) {
        // A column that is mostly one value has many runs of it alone.
        match run
            .iter()
            .fold(0, |bits, value| bits | (value.to_bits() ^ run[0].to_bits()))
        {
            0 => add(start, run[0], run.len()),
            _ => (start..)
                .zip(run)
                .for_each(|(row, &value)| add(row, value, 1)),
        }
    }
    found
}

/// Find each value's position in `listed`, or −1. If nothing is listed, keep the values.
pub fn level_codes(values: &[f64], listed: &[f64], out: &mut [f64]) {
    if listed.is_empty() {
        return out.copy_from_slice(values);
    }
    let mut sorted: Vec<(u64, usize)> = listed.iter().map(|&value| word(value)).zip(0..).collect();
    sorted.sort_unstable();
    // Each distinct value is searched for only once.
    let (mut numbering, mut codes) = (Numbering::default(), Vec::new());
    for (out, &value) in out.iter_mut().zip(values) {
        let number = numbering.number(value.to_bits()) as usize;
        if number == codes.len() {
            let found = sorted.get(sorted.partition_point(|pair| pair.0 < word(value)));
            let found = found.filter(|pair| pair.0 == word(value));
            codes.push(found.map_or(-1.0, |pair| pair.1 as f64));
        }
        *out = codes[number];
    }
}

/// Sum what shows how much `values` agree within `count` levels.
///
/// With a level's sum s and its sum of squares q, these are Σ s², Σ q, Σ q² and Σ value⁴.
pub fn clustering_sums(values: &[f64], levels: &[usize], count: usize) -> [f64; 4] {
    let (mut by_level, mut fourths) = (vec![[0.0; 2]; count], 0.0);
    for (&level, value) in levels.iter().zip(values) {
        let ([sum, scatter], square) = (by_level[level], value * value);
        by_level[level] = [sum + value, scatter + square];
        fourths += square * square;
    }
    let add = |[a, b, c, d]: [f64; 4], [s, q]: [f64; 2]| [a + s * s, b + q, c + q * q, d];
    by_level.into_iter().fold([0.0, 0.0, 0.0, fourths], add)
}

/// Move each of `draws` to the nearest value that is `held`, or is `known` and lies between those.
pub fn snap(executor: &Executor, draws: &mut [f64], held: &[f64], known: &[f64]) {
    let mut numbering = Numbering::default();
    for &value in held.iter().filter(|value| !value.is_nan()) {
        numbering.number(word(value));
    }
    let mut words = numbering.words;
    let (low, high) = words.iter().fold((u64::MAX, 0), |(low, high), &word| {
        (low.min(word), high.max(word))
    });
    words.extend(
        known
            .iter()
            .map(|&value| word(value))
            .filter(|&word| low < word && word < high),
    );
    sort_words(&mut words);
    words.dedup();
    let support: Vec<f64> = words.into_iter().map(value_of).collect();
    // Just off the midpoint, where sums of whole numbers land and rounding would decide.
    let bounds: Vec<f64> = support
        .windows(2)
        .map(|pair| pair[0] + (pair[1] - pair[0]) * (0.5 + 1e-7))
        .collect();
    let runs = draws.chunks_mut(1 << 13).filter(|_| !support.is_empty());
    executor.each(runs, |run| {
        let places = count_below(&bounds, run);
        for (value, place) in run.iter_mut().zip(places) {
            *value =
                std::hint::select_unpredictable(value.is_nan(), *value, support[place as usize]);
        }
    });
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
