//! Interactions for a learner: products of two inputs, which become inputs themselves.
//!
//! Neither input of a product or an XOR need have an effect of its own, so trees seldom find them.

use std::borrow::Cow;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use super::dot::dot;
use super::gradients::Gradients;
use super::inputs::{Input, LIMIT, TERM_UNIT, fixed_point};
use super::scale::{rough_log2, some_rows};
use crate::row_sets::RowSet;

const MAX_PAIRS: usize = 4;
/// 2 ln 2: the best of m useless pairs has a chi-square of about 2 ln m. One must beat that by the
/// margin.
const SEARCH_COST: f64 = 1.386;
const MARGIN: f64 = 6.0;
/// Pairs grow as the square of the inputs, so they are sought among this many, on this many rows.
const MAX_INPUTS: usize = 48;
const MAX_ROWS: usize = 16_384;

/// Two inputs, each with the centre and the deviation of its main term.
#[derive(Serialize, Deserialize)]
pub struct Pair([(usize, f64, f64); 2]);

impl Pair {
    /// Find the pairs whose products follow the gradients significantly, the strongest first.
    pub fn find(inputs: &[&Input], gradients: &Gradients, repeats: f64) -> Vec<Self> {
        let rows = some_rows(RowSet::first(gradients.slopes.len()), MAX_ROWS);
        let slopes = sampled(&gradients.slopes, &rows);
        let usable = inputs.iter().enumerate().take(MAX_INPUTS);
        let sides: Vec<Side> = usable
            .filter_map(|(index, input)| Side::of(index, input, &rows))
            .collect();
        let count = sides.len() * sides.len().saturating_sub(1) / 2;
        let bar = repeats * (MARGIN + SEARCH_COST * rough_log2(count.max(1) as f64));
        let mut found = Vec::new();
        for (place, left) in sides.iter().enumerate() {
            let pulls = scaled_products(&slopes, &left.bounded);
            let scatter = dot(&pulls, &pulls) as f64;
            for right in &sides[..place] {
                let sum = dot(&pulls, &right.bounded) as f64;
                if sum * sum <= bar * scatter * right.mean_square {
                    continue;
                }
                // Where the two inputs depend on one another, that variance was only rough.
                let products = scaled_products(&pulls, &right.bounded);
                let chi_square =
                    sum * sum / (LIMIT * LIMIT) / dot(&products, &products).max(1) as f64;
                found.extend((chi_square > bar).then_some((chi_square, [left.main, right.main])));
            }
        }
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        let strongest = found.into_iter().take(MAX_PAIRS);
        strongest.map(|(_, sides)| Self(sides)).collect()
    }

    pub fn product(&self, inputs: &[&Input]) -> Input {
        product_of(
            self.0
                .map(|(input, centre, deviation)| (&inputs[input].terms[0][..], centre, deviation)),
        )
    }
}

/// Multiply two terms, each of which comes with its centre and its deviation.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn product_of([left, right]: [(&[i16], f64, f64); 2]) -> Input {
    let [mut scores, mut signs] = [0; 2].map(|_| vec![0; left.0.len()]);
    for ((score, sign), (&a, &b)) in scores
        .iter_mut()
        .zip(&mut signs)
        .zip(left.0.iter().zip(right.0))
    {
        let product = (f64::from(a) - left.1) / left.2 * ((f64::from(b) - right.1) / right.2);
        (*score, *sign) = (fixed_point(product), fixed_point(product.signum()));
    }
    let mut input = Input::of_fixed_scores(scores);
    // An XOR is the sign of the product.
    input.terms.push(signs);
    input
}

/// One input as it is screened.
struct Side {
    main: (usize, f64, f64),
    /// Its main term, cut off at one deviation, where it suits a product and an XOR alike.
    bounded: Vec<i16>,
    mean_square: f64,
}

impl Side {
    fn of(index: usize, input: &Input, rows: &RowSet) -> Option<Self> {
        let values = sampled(input.terms.first()?, rows);
        let count = rows.count().max(1) as f64;
        let centre = dot(&values, &vec![1; values.len()]) as f64 / count;
        let deviation = (dot(&values, &values) as f64 / count - centre * centre).sqrt();
        if deviation.is_nan() || deviation < TERM_UNIT / 64.0 {
            return None;
        }
        let bounded = standardised(&values, centre, LIMIT / deviation);
        Some(Self {
            main: (index, centre, deviation),
            mean_square: dot(&bounded, &bounded) as f64 / count,
            bounded,
        })
    }
}

fn sampled<'a>(values: &'a [i16], rows: &RowSet) -> Cow<'a, [i16]> {
    match rows.count() == values.len() {
        true => Cow::Borrowed(values),
        false => Cow::Owned(rows.take(values)),
    }
}

/// Subtract `centre`, multiply by `factor`, and cut off at `LIMIT`.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn standardised(values: &[i16], centre: f64, factor: f64) -> Vec<i16> {
    let (mut scores, limit) = (vec![0; values.len()], LIMIT as f32);
    for (out, &value) in scores.iter_mut().zip(values) {
        let score = ((f32::from(value) - centre as f32) * factor as f32).clamp(-limit, limit);
        // Adding 1.5 × 2^23 rounds to a whole number, and leaves it in the lowest bits.
        *out = (score + 12_582_912.0).to_bits() as i16;
    }
    scores
}

/// Multiply values within `LIMIT`, and divide by it, so that the products are within it too.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn scaled_products(left: &[i16], right: &[i16]) -> Vec<i16> {
    let mut products = vec![0; left.len()];
    for ((out, &a), &b) in products.iter_mut().zip(left).zip(right) {
        *out = ((i32::from(a) * i32::from(b) + (1 << 10)) >> 11) as i16;
    }
    products
}
