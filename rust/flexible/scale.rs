//! Monotone changes of scale, and the order statistics that they are made from.

use std::borrow::Cow;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use crate::levels::{value_of, word};
use crate::random::mix;
use crate::row_sets::RowSet;
use crate::sorting::{count_below, sort_words};

/// Knots of a normal-score map. More would follow the noise of the order statistics.
const KNOTS: usize = 33;
/// Quantiles come from at most this many values.
const SAMPLE: usize = 8192;

/// Keep at most `limit` items, in order: one at random from each of as many equal runs. Evenly
/// spaced ones could all fall on the same phase of rows that alternate.
pub fn thinned<T: Copy>(items: &[T], limit: usize) -> Vec<T> {
    let step = items.len().div_ceil(limit).max(1);
    if step == 1 {
        return items.to_vec();
    }
    let pick = |(index, run): (u64, &[T])| run[(mix(index) % run.len() as u64) as usize];
    (0..).zip(items.chunks(step)).map(pick).collect()
}

/// Keep at most `limit` of the rows, as `thinned` does.
pub fn some_rows(rows: RowSet, limit: usize) -> RowSet {
    if rows.count() <= limit {
        return rows;
    }
    let kept = thinned(rows.list(), limit);
    let total = kept.last().map_or(0, |&last| last as usize + 1);
    RowSet::of(kept, total)
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

/// Take a sorted sample of the values that are not missing. It is never empty.
pub fn sorted_sample(values: &[f64]) -> Vec<f64> {
    let mut seen = Cow::Borrowed(values);
    if values.iter().fold(false, |any, value| any | value.is_nan()) {
        seen.to_mut().retain(|value| !value.is_nan());
    }
    let mut words: Vec<u64> = thinned(&seen, SAMPLE).into_iter().map(word).collect();
    sort_words(&mut words);
    if words.is_empty() {
        vec![0.0]
    } else {
        words.into_iter().map(value_of).collect()
    }
}

/// Approximate the normal quantile from square roots alone, by Tukey's lambda distribution with λ =
/// 1/8.
fn normal_score(share: f64) -> f64 {
    let root = |value: f64| value.sqrt().sqrt().sqrt();
    5.4 * (root(share) - root(1.0 - share))
}

/// A piecewise-linear, rising map from values to scores, continued beyond its knots.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scale {
    values: Vec<f64>,
    scores: Vec<f64>,
}

impl Scale {
    /// To mean 0 and standard deviation 1.
    pub fn standard(values: &[f64]) -> Self {
        // Dividing by the largest value first keeps squares in range at any scale.
        let size = values
            .iter()
            .fold(0.0, |size: f64, value| size.max(value.abs()));
        let size = if size > 0.0 { size } else { 1.0 };
        let mut shrunk: Vec<f64> = values.iter().map(|value| value / size).collect();
        let centre = mean(&shrunk);
        shrunk
            .iter_mut()
            .for_each(|v| *v = (*v - centre) * (*v - centre));
        let deviation = mean(&shrunk).sqrt();
        let deviation = if deviation > 1e-15 { deviation } else { 1.0 };
        Self {
            values: vec![size * centre, size * (centre + deviation)],
            scores: vec![0.0, 1.0],
        }
    }

    /// To roughly standard normal values. Tied values take the score of their middle rank.
    pub fn normal(sorted: &[f64]) -> Self {
        let count = sorted.len() as f64;
        let knot = |index: usize| {
            // Knots crowd towards the tails, where the map bends most.
            let t = index as f64 / (KNOTS - 1) as f64;
            let share = t * t / (t * t + (1.0 - t) * (1.0 - t));
            sorted[(share * (count - 1.0) + 0.5) as usize]
        };
        let mut values: Vec<f64> = (0..KNOTS).map(knot).collect();
        values.dedup();
        if values.len() < 2 {
            return Self::standard(sorted);
        }
        let score = |value: &f64| {
            let below = sorted.partition_point(|other| other < value);
            let through = sorted.partition_point(|other| other <= value);
            normal_score((below + through) as f64 / (2.0 * count))
        };
        let mut scores: Vec<f64> = values.iter().map(score).collect();
        // Beyond the data the map goes on at the slope of its outer quarters, which is steadier
        // than that of its last segments.
        let (last, outer) = (values.len() - 1, (values.len() / 4).max(1));
        for knots in [&mut values, &mut scores] {
            knots.push(knots[last] + (knots[last] - knots[last - outer]));
            knots.insert(0, knots[0] - (knots[outer] - knots[0]));
        }
        Self { values, scores }
    }

    pub fn scores(&self, values: &[f64]) -> Vec<f64> {
        interpolate(&self.values, &self.scores, values)
    }

    pub fn values(&self, scores: &[f64]) -> Vec<f64> {
        interpolate(&self.scores, &self.values, scores)
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn interpolate(from: &[f64], to: &[f64], points: &[f64]) -> Vec<f64> {
    let segment = |at: usize| {
        [
            from[at],
            from[at + 1] - from[at],
            to[at],
            to[at + 1] - to[at],
        ]
    };
    let along =
        |[start, run, level, rise]: [f64; 4], point: f64| level + (point - start) / run * rise;
    let (segments, mut found) = (
        Vec::from_iter((0..from.len() - 1).map(segment)),
        points.to_vec(),
    );
    if let [only] = segments[..] {
        found
            .iter_mut()
            .for_each(|point| *point = along(only, *point));
        return found;
    }
    // A point on a knot belongs to the segment that starts there.
    let edges = Vec::from_iter(segments[1..].iter().map(|own| own[0].next_down()));
    for (point, at) in found.iter_mut().zip(count_below(&edges, points)) {
        *point = along(segments[at as usize], *point);
    }
    found
}

/// The base-2 logarithm of a positive number, linear between powers of two.
pub fn rough_log2(value: f64) -> f64 {
    let bits = value.to_bits();
    let fraction = (bits & ((1 << 52) - 1)) as f64 / (1u64 << 52) as f64;
    ((bits >> 52) as f64 - 1023.0) + fraction
}

/// The inverse of `rough_log2`.
pub fn rough_exp2(power: f64) -> f64 {
    let whole = power.floor().clamp(-1000.0, 1000.0);
    f64::from_bits(((whole + 1023.0) as u64) << 52) * (1.0 + (power - whole))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_are_near_normal_and_can_be_undone() {
        let sorted: Vec<f64> = (0..1000).map(|i| f64::from(i).powi(3)).collect();
        let scale = Scale::normal(&sorted);
        assert!((scale.scores(&sorted)[975] - 1.96).abs() < 0.05);
        for value in [-5.0, 17.0, 1e6, 1e12] {
            assert!((scale.values(&scale.scores(&[value]))[0] / value - 1.0).abs() < 1e-9);
        }
    }

    #[test]
    fn the_rough_logarithm_is_undone() {
        assert_eq!(rough_log2(0.375), -1.5);
        assert_eq!(rough_exp2(-1.5), 0.375);
    }
}
