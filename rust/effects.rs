//! The sums behind an effect curve: a regression of predictions on the drawn value, within rows.
//!
//! The curve is linear between knots. A value is given as its place among them: 2.25 lies a quarter
//! of the way from knot 2 to knot 3. A level, or a missing value, sits on a knot of its own.

/// One feature's values and predictions on some rows.
pub struct Draws<'a> {
    /// Rows by draws. Each is from 0 to the last knot.
    pub places: &'a [f32],
    /// Rows by draws by outputs.
    pub predictions: &'a [f32],
    pub weights: &'a [f64],
    pub count: usize,
    pub outputs: usize,
}

impl Draws<'_> {
    /// Add the normal equations of one row to `sums`, which are knots by knots and then outputs.
    /// With several draws, values and predictions are first centred within the row.
    pub fn add_row(&self, row: usize, knots: usize, sums: &mut [f64]) {
        let (count, outputs, weight) = (self.count, self.outputs, self.weights[row]);
        let (width, centring) = (
            knots + outputs,
            if count > 1 { 1.0 / count as f64 } else { 0.0 },
        );
        let predictions = &self.predictions[row * count * outputs..][..count * outputs];
        // The row's knots, each with its part in all the draws.
        let mut totals: Vec<(usize, f64)> = Vec::with_capacity(2 * count);
        let places = &self.places[row * count..][..count];
        if count > 1 && places.iter().all(|&place| place == places[0]) {
            return;
        }
        for (&place, predicted) in places.iter().zip(predictions.chunks(outputs)) {
            let (knot, beyond) = (place as usize, f64::from(place - place as usize as f32));
            let parts =
                &[(knot, 1.0 - beyond), (knot + 1, beyond)][..1 + usize::from(beyond > 0.0)];
            for &(knot, part) in parts {
                let own = &mut sums[knot * width..][..width];
                parts
                    .iter()
                    .for_each(|&(other, by)| own[other] += weight * part * by);
                for (sum, &value) in own[knots..].iter_mut().zip(predicted) {
                    *sum += weight * part * f64::from(value);
                }
                match totals.iter_mut().find(|total| total.0 == knot) {
                    Some(total) => total.1 += part,
                    None => totals.push((knot, part)),
                }
            }
        }
        for output in 0..outputs {
            let total: f64 = predictions[output..]
                .iter()
                .step_by(outputs)
                .map(|&v| f64::from(v))
                .sum();
            for &(knot, part) in &totals {
                sums[knot * width + knots + output] -= weight * centring * part * total;
            }
        }
        for &(knot, part) in &totals {
            for &(other, by) in &totals {
                sums[knot * width + other] -= weight * centring * part * by;
            }
        }
    }
}
