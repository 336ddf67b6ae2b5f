//! Loss differences summed over draws, so that memory does not grow with their number.

use multiversion::multiversion;

use crate::linear::move_scores;
use crate::losses::{Baseline, RUN, difference};
use crate::parallel::Executor;
use crate::random::Stream;

/// Per row: the first draw's difference, then the sums of its powers 1 to 3 over the draws.
pub const MOMENTS: usize = 4;

/// Running sums over draws; each slice has one part for each feature.
pub struct Totals<'a> {
    pub shifts: &'a mut [f64],
    pub differences: &'a mut [f64],
    pub moments: &'a mut [f64],
}

/// One feature's totals on a run of rows.
struct Sums<'a> {
    first_row: usize,
    shifts: &'a mut [f64],
    differences: &'a mut [f64],
    moments: [&'a mut [f64]; MOMENTS],
}

/// What every draw is scored against. `tolerance` is the change of prediction that counts as none.
pub struct Scorer<'a> {
    pub baseline: Baseline<'a>,
    pub tolerance: &'a [f64],
    /// The weight of each row in the moments.
    pub weights: &'a [f64],
}

impl Scorer<'_> {
    /// Add `predictions` (features by draws by rows by outputs), from draw `first` on, to `totals`.
    /// Draw 0 starts them afresh.
    pub fn accumulate_losses(
        &self,
        executor: &Executor,
        predictions: &[f64],
        first: u64,
        totals: Totals,
    ) {
        let (size, outputs) = (self.tolerance.len(), self.baseline.outputs());
        let features = totals.shifts.len() / size;
        let by_feature = predictions
            .chunks(predictions.len() / features)
            .zip(self.in_runs(totals));
        let jobs =
            by_feature.flat_map(|(draws, runs)| runs.into_iter().map(move |sums| (draws, sums)));
        executor.each(jobs, |(draws, mut sums)| {
            let mut scratch = Default::default();
            for (draw, predicted) in draws
                .chunks(size)
                .enumerate()
                .take_while(|_| !executor.stopped())
            {
                let predicted = &predicted[sums.first_row * outputs..][..sums.shifts.len()];
                self.add(predicted, first == 0 && draw == 0, &mut sums, &mut scratch);
            }
        });
    }

    /// The totals of `count` draws of permuted `residuals` for a prediction that moves by slope ×
    /// change. Fused, a feature's draws never leave the cache.
    pub fn accumulate_linear(
        &self,
        executor: &Executor,
        (residuals, keys, slopes): (&[f64], &[u64], &[f64]),
        count: u64,
        totals: Totals,
    ) {
        let (old, rows) = (self.baseline.predicted, self.baseline.losses.len());
        let jobs = residuals
            .chunks(rows)
            .zip(keys)
            .zip(slopes)
            .zip(self.in_runs(totals));
        executor.each(jobs, |(((residuals, &key), &slope), mut runs)| {
            let (mut drawn, mut predicted) = (vec![0.0; rows], vec![0.0; rows]);
            let mut scratch = Default::default();
            for draw in (0..count).take_while(|_| !executor.stopped()) {
                Stream::new(key, draw).shuffle(residuals, &mut drawn);
                move_scores(old, slope, &drawn, residuals, &mut predicted);
                for (predicted, sums) in predicted.chunks(RUN).zip(&mut runs) {
                    self.add(predicted, draw == 0, sums, &mut scratch);
                }
            }
        });
    }

    /// For each feature, its sums on each run of rows.
    fn in_runs<'t>(&self, totals: Totals<'t>) -> impl Iterator<Item = Vec<Sums<'t>>> {
        let (rows, outputs) = (self.weights.len(), self.baseline.outputs());
        let shifts = totals.shifts.chunks_mut(rows * outputs);
        let parts = shifts
            .zip(totals.differences.chunks_mut(rows))
            .zip(totals.moments.chunks_mut(MOMENTS * rows));
        parts.map(move |((shifts, differences), moments)| {
            let mut moments: Vec<_> = moments
                .chunks_mut(rows)
                .map(|own| own.chunks_mut(RUN))
                .collect();
            let runs = shifts
                .chunks_mut(RUN * outputs)
                .zip(differences.chunks_mut(RUN));
            runs.enumerate()
                .map(|(run, (shifts, differences))| Sums {
                    first_row: run * RUN,
                    shifts,
                    differences,
                    moments: std::array::from_fn(|order| moments[order].next().unwrap_or_default()),
                })
                .collect()
        })
    }

    fn add(&self, predicted: &[f64], is_first: bool, sums: &mut Sums, scratch: &mut [Vec<f64>; 2]) {
        if is_first {
            sums.shifts.fill(0.0);
            sums.differences.fill(0.0);
            sums.moments.iter_mut().for_each(|own| own.fill(0.0));
        }
        let baseline = &self.baseline;
        if baseline.is_plain() {
            let inputs = [
                baseline.target,
                baseline.predicted,
                &baseline.losses,
                self.tolerance,
                self.weights,
            ];
            let [_, plain, squares, cubes] = &mut sums.moments;
            add_squared_errors(
                inputs.map(|own| &own[sums.first_row..]),
                predicted,
                sums.shifts,
                sums.differences,
                plain,
                squares,
                cubes,
            );
        } else {
            add_draw(self, predicted, sums, scratch);
        }
        if is_first {
            let [first_draw, plain, ..] = &mut sums.moments;
            first_draw.copy_from_slice(plain);
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn add_draw(scorer: &Scorer, predicted: &[f64], sums: &mut Sums, scratch: &mut [Vec<f64>; 2]) {
    let ([cleaned, changes], first_cell) = (scratch, sums.first_row * scorer.baseline.outputs());
    cleaned.resize(predicted.len(), 0.0);
    changes.resize(sums.differences.len(), 0.0);
    let inputs = predicted
        .iter()
        .zip(&scorer.baseline.predicted[first_cell..])
        .zip(&scorer.tolerance[first_cell..]);
    let outputs = cleaned.iter_mut().zip(sums.shifts.iter_mut());
    for ((clean, shift), ((&new, &old), &noise)) in outputs.zip(inputs) {
        *clean = if (new - old).abs() <= noise { old } else { new };
        *shift += *clean - old;
    }
    scorer
        .baseline
        .differences(sums.first_row, cleaned, changes);
    for (total, change) in sums.differences.iter_mut().zip(changes.iter()) {
        *total += change;
    }
    let [_, plain, squares, cubes] = &mut sums.moments;
    let moments = plain
        .iter_mut()
        .zip(squares.iter_mut().zip(cubes.iter_mut()));
    let weighted = changes.iter().zip(&scorer.weights[sums.first_row..]);
    for ((sum, (square, cube)), (change, weight)) in moments.zip(weighted) {
        let d = change * weight;
        *sum += d;
        *square += d * d;
        *cube += d * d * d;
    }
}

/// Do `add_draw` for one output under squared error, the commonest case, in one vectorised pass.
/// The arguments are separate slices so that the compiler knows that they do not overlap.
#[multiversion(targets("x86_64+avx2"))]
fn add_squared_errors(
    [target, old, base, noise, weights]: [&[f64]; 5],
    new: &[f64],
    shifts: &mut [f64],
    differences: &mut [f64],
    sums: &mut [f64],
    squares: &mut [f64],
    cubes: &mut [f64],
) {
    let n = new.len();
    let (target, old, base, noise, weights) = (
        &target[..n],
        &old[..n],
        &base[..n],
        &noise[..n],
        &weights[..n],
    );
    let (shifts, differences) = (&mut shifts[..n], &mut differences[..n]);
    let (sums, squares, cubes) = (&mut sums[..n], &mut squares[..n], &mut cubes[..n]);
    for i in 0..n {
        let clean = if (new[i] - old[i]).abs() <= noise[i] {
            old[i]
        } else {
            new[i]
        };
        let change = difference((clean - target[i]) * (clean - target[i]), base[i]);
        let d = change * weights[i];
        shifts[i] += clean - old[i];
        differences[i] += change;
        sums[i] += d;
        squares[i] += d * d;
        cubes[i] += d * d * d;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::losses::{Formula, Loss, averaged_losses};

    #[test]
    fn predictions_are_averaged_before_the_loss() {
        let executor = Executor::default();
        let baseline = Baseline::new(
            &Executor::default(),
            Loss::Plain(Formula::Squared),
            &[0.0],
            &[1.0],
            1,
        );
        let (mut shifts, mut differences, mut moments) = ([0.0], [0.0], [0.0; 4]);
        let totals = Totals {
            shifts: &mut shifts,
            differences: &mut differences,
            moments: &mut moments,
        };
        let scorer = Scorer {
            baseline,
            tolerance: &[0.0],
            weights: &[1.0],
        };
        scorer.accumulate_losses(&executor, &[2.0, 4.0], 0, totals);
        assert_eq!(moments, [3.0, 18.0, 234.0, 3402.0]);
        let mut averaged = [0.0];
        averaged_losses(&executor, &scorer.baseline, &shifts, 2, &mut averaged);
        assert_eq!(averaged, [8.0]);
    }
}
