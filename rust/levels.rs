//! The values that a column takes: counting them, numbering them, and snapping draws to them.

use crate::parallel::Executor;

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

pub struct Level {
    pub value: f64,
    pub count: usize,
    pub first_row: usize,
}

/// List the distinct values in rising order.
pub fn levels(values: &[f64]) -> Vec<Level> {
    let mut words: Vec<u64> = values.iter().map(|&value| word(value)).collect();
    words.sort_unstable();
    let run = |run: &[u64]| (run[0], run.len());
    let (distinct, counts): (Vec<u64>, Vec<usize>) = words.chunk_by(|a, b| a == b).map(run).unzip();
    let (mut first_rows, mut lacking) = (vec![usize::MAX; distinct.len()], distinct.len());
    for (row, &value) in values.iter().enumerate() {
        let first = &mut first_rows[distinct.partition_point(|&other| other < word(value))];
        lacking -= usize::from(row < *first);
        *first = row.min(*first);
        if lacking == 0 {
            break;
        }
    }
    let level = |(count, first_row): (usize, usize)| Level {
        value: values[first_row],
        count,
        first_row,
    };
    counts.into_iter().zip(first_rows).map(level).collect()
}

/// Find each value's position in `listed`, or −1.
pub fn level_codes(values: &[f64], listed: &[f64], out: &mut [f64]) {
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
        let found = levels(&[f64::NAN, 0.0, -2.0, -0.0, f64::NAN]);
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
