//! Which unordered levels are alike, and which rows are likely to share a level.

use super::inputs::TERM_UNIT;
use super::learner::Rows;
use super::scale::thinned;
use crate::numbering::SortedRows;

/// A level's profile is the mean of its terms over at most this many rows.
const PROFILE_ROWS: usize = 128;
/// The axis need only be rough, as it merely orders the levels.
const POWER_STEPS: usize = 6;
/// Pools of a class are cut too few times to follow more terms than these.
const TELLING_TERMS: usize = 3;
/// How many standard errors a term's correlation within levels must lie above zero.
const TELLING_ERRORS: f64 = 3.0;

pub fn profile(terms: &[&[i16]], rows: &[u32]) -> Vec<f64> {
    let rows = thinned(rows, PROFILE_ROWS);
    let total = |term: &[i16]| {
        rows.iter()
            .map(|&row| i32::from(term[row as usize]))
            .sum::<i32>()
    };
    terms
        .iter()
        .map(|term| f64::from(total(term)) / rows.len() as f64)
        .collect()
}

/// Order the levels along the first principal axis of their profiles, so that a cut parts unlike
/// ones.
pub fn order_by_likeness(mut profiles: Vec<Vec<f64>>, sizes: &[f64]) -> Vec<usize> {
    let blend = |profiles: &[Vec<f64>], weights: &[f64]| -> Vec<f64> {
        let entry = |term: usize| profiles.iter().zip(weights).map(|(p, w)| p[term] * w).sum();
        (0..profiles[0].len()).map(entry).collect()
    };
    let inner = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let (sums, total) = (blend(&profiles, sizes), sizes.iter().sum::<f64>());
    for profile in &mut profiles {
        profile
            .iter_mut()
            .zip(&sums)
            .for_each(|(value, sum)| *value -= sum / total);
    }
    let mut places: Vec<f64> = profiles
        .iter()
        .map(|profile| inner(profile, profile))
        .collect();
    for _ in 0..POWER_STEPS {
        let largest = places
            .iter()
            .fold(f64::MIN_POSITIVE, |top, place| top.max(place.abs()));
        let weights: Vec<f64> = places
            .iter()
            .zip(sizes)
            .map(|(place, size)| place / largest * size)
            .collect();
        let axis = blend(&profiles, &weights);
        places = profiles
            .iter()
            .map(|profile| inner(profile, &axis))
            .collect();
    }
    let mut order: Vec<usize> = (0..profiles.len()).collect();
    order.sort_by(|&a, &b| (places[a] + 0.0).total_cmp(&(places[b] + 0.0)));
    order
}

/// Find the terms on which two rows of one level agree most, at most one of each input. Each comes
/// with the factor that measures it in deviations within a level. Levels of two rows are enough to
/// tell.
pub fn telling_terms(training: Rows, sorted: &SortedRows) -> Vec<(usize, f64)> {
    let pairs = sorted.by_word().flat_map(|rows| rows.windows(2));
    let pairs = Vec::from_iter(pairs.map(|pair| [pair[0] as usize, pair[1] as usize]));
    let pairs = thinned(&pairs, 8 * PROFILE_ROWS);
    let count = pairs.len() as f64;
    // The correlation of the two rows of a pair, and the factor.
    let agreement = |term: &Vec<i16>| {
        let [mut total, mut squares, mut distances] = [0; 3];
        for [a, b] in pairs
            .iter()
            .map(|pair| pair.map(|row| i64::from(term[row])))
        {
            [total, squares, distances] = [
                total + a + b,
                squares + a * a + b * b,
                distances + (a - b) * (a - b),
            ];
        }
        let scatter = squares as f64 - total as f64 * total as f64 / (2.0 * count);
        let within = (distances as f64 / (2.0 * count))
            .sqrt()
            .max(TERM_UNIT / 8.0);
        (
            1.0 - (distances as f64 + 1.0) / (scatter + 1.0),
            1.0 / within,
        )
    };
    let (mut found, mut first) = (Vec::new(), 0);
    for input in training.inputs {
        // The later terms of a number are bent, and would join rows that lie far apart.
        let straight = input
            .terms
            .iter()
            .take(if input.is_nominal { usize::MAX } else { 2 });
        let scored = (first..).zip(straight.map(agreement));
        let best = scored.reduce(|best, next| if next.1.0 > best.1.0 { next } else { best });
        found.extend(
            best.filter(|(_, (correlation, _))| correlation * count.sqrt() > TELLING_ERRORS),
        );
        first += input.terms.len();
    }
    found.sort_by(|a, b| b.1.0.total_cmp(&a.1.0));
    found
        .into_iter()
        .take(TELLING_TERMS)
        .map(|(term, (correlation, factor))| (term, correlation.sqrt() * factor))
        .collect()
}
