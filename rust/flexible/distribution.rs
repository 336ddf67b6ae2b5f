//! The distributions of a batch of features: fitted on training rows, then planned for test rows.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::classes::{Chances, Classes};
use super::donors::{Donors, Shift};
use super::explained::explained;
use super::inputs::{Encoder, Input};
use super::learner::Rows;
use super::numbers::{Located, Number, Parts, atoms_of, is_free};
use super::pools::{Pools, neighbourhoods};
use super::scale::Scale;
use super::siblings::Siblings;
use crate::levels::word;
use crate::numbering::Numbered;
use crate::parallel::Executor;
use crate::random::mix;
use crate::sums::bounds_of;
use crate::thresholds::{MANY_CLASSES, MIN_LABEL_POOL, MIN_NUMBER_POOL, SPREAD_WEIGHT};
use crate::vectors::Vector;

/// Of a group's columns, this many lend the classes their linear predictions as inputs.
const CLASS_HINTS: usize = 4;
/// Pools are cut too few times to follow more axes than these.
const MAX_AXES: usize = 16;

/// What becomes of one column of a feature.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum DrawnAs {
    /// Copied from the donor.
    Label,
    /// Copied from the donor; its order helps to learn it.
    Level,
    /// Shifted by the donor's residual, about a location that is learnt.
    Number,
    /// Shifted by the donor's residual, about the linear stage's prediction.
    LinearNumber,
}

impl DrawnAs {
    fn is_shifted(self) -> bool {
        matches!(self, Self::Number | Self::LinearNumber)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Feature {
    /// Positions in the table, each with how it is drawn.
    pub columns: Vec<(usize, DrawnAs)>,
    /// The other columns that it is learnt from.
    pub inputs: Vec<usize>,
    /// How many training rows hold one independent value of it.
    pub repeats: f64,
}

/// Columns by rows, with NaN for a missing value. Labels are numbered alike in training and test
/// rows.
pub struct Table<'a> {
    /// Empty for a column that no distribution draws.
    columns: Vec<Cow<'a, [f64]>>,
    inputs: Vec<Input>,
}

impl Table<'_> {
    pub fn rows(&self) -> usize {
        self.inputs[0].bins.len()
    }

    /// Call `work` on the rows, as `feature` sees them.
    fn seen_by<R>(
        &self,
        feature: &Feature,
        executor: &Executor,
        folds: &[u8],
        work: impl FnOnce(Rows) -> R,
    ) -> R {
        let inputs: Vec<&Input> = feature
            .inputs
            .iter()
            .map(|&column| &self.inputs[column])
            .collect();
        let fold_count = folds.iter().max().map_or(0, |last| last + 1);
        work(Rows {
            executor,
            count: self.rows(),
            inputs: &inputs,
            folds,
            fold_count,
            repeats: feature.repeats,
        })
    }
}

/// One feature's part of the test rows. Each list has an entry for each of its columns.
pub struct TestRows<'a> {
    pub feature: usize,
    pub key: u64,
    /// What a donor lends: the values as the test table holds them.
    pub values: Vec<&'a [f64]>,
    pub linear: Vec<&'a [f64]>,
    pub strata: &'a [i64],
    /// How many rows hold one independent value of the feature: more than 1 for repeated subjects.
    pub repeats: f64,
}

#[derive(Serialize, Deserialize)]
struct Distribution {
    feature: Feature,
    atoms: Vec<f64>,
    hints: Vec<Scale>,
    classes: Classes,
    /// For each column, unless it is copied.
    numbers: Vec<Option<Number>>,
}

#[derive(Serialize, Deserialize)]
pub struct Distributions {
    encoders: Vec<Encoder>,
    distributions: Vec<Distribution>,
    /// The fold of each row, if the distributions are cross-fitted.
    pub folds: Vec<u8>,
}

impl Distributions {
    /// Each feature comes with the linear stage's out-of-sample prediction of each of its columns.
    pub fn fit(
        executor: &Executor,
        columns: &[Vector<f64>],
        rows: usize,
        is_nominal: &[bool],
        features: Vec<(Feature, Vec<&[f64]>)>,
        folds: Vec<u8>,
    ) -> Self {
        let encoders = executor.map(columns.iter().zip(is_nominal), |(column, &is_nominal)| {
            Encoder::of(&column.whole(rows), is_nominal)
        });
        let table = encode(
            executor,
            &encoders,
            columns,
            rows,
            features.iter().map(|pair| &pair.0),
        );
        let distributions = executor.map(features.into_iter(), |(feature, linear)| {
            let distribution = table.seen_by(&feature, executor, &folds, |rows| {
                Distribution::fit(rows, &table, &feature, &linear)
            });
            executor.advance();
            distribution
        });
        Self {
            encoders,
            distributions,
            folds,
        }
    }

    pub fn table_width(&self) -> usize {
        self.encoders.len()
    }

    /// The number of columns of each feature.
    pub fn widths(&self) -> Vec<usize> {
        self.distributions
            .iter()
            .map(|distribution| distribution.numbers.len())
            .collect()
    }

    /// The number of classes of each feature.
    pub fn class_counts(&self) -> impl Iterator<Item = usize> {
        self.distributions.iter().map(|one| one.classes.count)
    }

    pub fn encode(
        &self,
        executor: &Executor,
        columns: &[Vector<f64>],
        rows: usize,
    ) -> Table<'static> {
        let features = self.distributions.iter().map(|one| &one.feature);
        let Table { columns, inputs } = encode(executor, &self.encoders, columns, rows, features);
        let columns = columns
            .into_iter()
            .map(|own| own.into_owned().into())
            .collect();
        Table { columns, inputs }
    }

    pub fn plan(
        &self,
        executor: &Executor,
        table: &Table,
        features: &[TestRows],
    ) -> Vec<(Donors, f64)> {
        let planned = executor.map(features.iter(), |test| {
            let distribution = &self.distributions[test.feature];
            table.seen_by(&distribution.feature, executor, &self.folds, |rows| {
                distribution.plan(rows, table, test)
            })
        });
        planned.into_iter().flatten().collect()
    }
}

fn encode<'a, 'b>(
    executor: &Executor,
    encoders: &[Encoder],
    columns: &'a [Vector<f64>],
    rows: usize,
    features: impl Iterator<Item = &'b Feature>,
) -> Table<'a> {
    let mut is_drawn = vec![false; columns.len()];
    for &(column, _) in features.flat_map(|feature| &feature.columns) {
        is_drawn[column] = true;
    }
    let jobs = encoders.iter().zip(columns).zip(is_drawn);
    let (columns, inputs) = executor
        .map(jobs, |((encoder, column), is_drawn)| {
            let values = column.whole(rows);
            let input = encoder.encode(&values);
            (if is_drawn { values } else { Cow::default() }, input)
        })
        .into_iter()
        .unzip();
    Table { columns, inputs }
}

impl Distribution {
    fn fit(training: Rows, table: &Table, feature: &Feature, linear: &[&[f64]]) -> Self {
        let is_single = feature.columns.len() == 1;
        // The atoms of several columns would break a group into too many patterns.
        let atoms = match feature.columns[..] {
            [(column, way)] if way.is_shifted() => atoms_of(&table.columns[column]),
            _ => Vec::new(),
        };
        let patterns = patterns(table, feature, &atoms);
        let is_varied = patterns.words.len() > 1;
        let hinting = linear.iter().take(if is_varied { CLASS_HINTS } else { 0 });
        let hints: Vec<Scale> = hinting.map(|values| Scale::standard(values)).collect();
        let is_ordered = is_single && feature.columns[0].1 == DrawnAs::Level;
        let classes = training.with(&hinted(&hints, linear), |training| {
            Classes::fit(training, &patterns, is_ordered)
        });

        let own = own_class(
            feature,
            &classes,
            patterns.map(|pattern| classes.of(pattern)),
        );
        let number = |(&(column, way), linear): (&(usize, DrawnAs), &&[f64])| {
            let parts = Parts {
                correction: way == DrawnAs::Number,
                spread: own.is_empty(),
            };
            let fit = |training: Rows| {
                Number::fit(training, &table.columns[column], linear, &atoms, parts)
            };
            way.is_shifted().then(|| training.with(&own, fit))
        };
        let numbers = feature.columns.iter().zip(linear).map(number).collect();
        Self {
            feature: feature.clone(),
            atoms,
            hints,
            classes,
            numbers,
        }
    }

    /// Give the donors and the share that is explained, or None if the work was stopped.
    fn plan(&self, rows: Rows, table: &Table, test: &TestRows) -> Option<(Donors, f64)> {
        let patterns = patterns(table, &self.feature, &self.atoms);
        let classes: Vec<usize> = patterns.map(|one| self.classes.of(one)).collect();
        let Chances { chances, mut axes } = rows.with(&hinted(&self.hints, &test.linear), |rows| {
            self.classes.chances(rows, &classes)
        });
        let (mut columns, first_class) = (
            Vec::new(),
            own_class(&self.feature, &self.classes, classes.iter().map(|_| 0)),
        );
        for ((number, values), linear) in self.numbers.iter().zip(&test.values).zip(&test.linear) {
            let shift = number.as_ref().map(|number| {
                let (shift, located) = rows.with(&first_class, |rows| {
                    shift_of(number, rows, values, linear, &self.atoms)
                });
                let spread = located
                    .log_spread
                    .iter()
                    .map(|log| SPREAD_WEIGHT * log)
                    .collect();
                axes.extend([located.location, spread]);
                shift
            });
            columns.push((values.to_vec(), shift));
        }
        axes.truncate(MAX_AXES);
        let has_numbers = self.numbers.iter().any(Option::is_some);
        let least = match has_numbers {
            true => MIN_NUMBER_POOL.max(((rows.count as f64 / test.repeats) as usize).isqrt()),
            false => MIN_LABEL_POOL,
        };
        let least = (least as f64 * test.repeats) as usize;
        let strata = match !has_numbers && self.classes.count > MANY_CLASSES {
            true => neighbourhoods(rows.executor, test.strata, &axes),
            false => test.strata.to_vec(),
        };
        let pools = Pools::new(rows.executor, &classes, chances, &strata, &axes, least);
        if rows.executor.stopped() {
            return None;
        }
        let mut donors = Donors {
            // Drawing itself lowers a row's importance by one part in the size of its pool. In a
            // number's large pool that is slight, and offsets what a rough location adds.
            skips_own: !has_numbers,
            key: test.key,
            pools,
            siblings: None,
            columns,
        };
        // Among repeated subjects, a row's siblings would be its own subject's other rows.
        if !has_numbers && self.classes.is_coarse() && test.repeats < 2.0 {
            donors.siblings = Siblings::best(rows.inputs, test.strata, &patterns.codes, &donors);
        }
        let explained = explained(&donors, &classes);
        Some((donors, explained))
    }
}

/// Make an input of each row's class, for a group of numbers and labels. The numbers are learnt
/// with it, and located as if every row were in the first class. The effect of a class then stays
/// in the residual, and travels with the donor who lends that class.
fn own_class(
    feature: &Feature,
    classes: &Classes,
    of_rows: impl Iterator<Item = usize>,
) -> Vec<Input> {
    let shifted = feature
        .columns
        .iter()
        .filter(|column| column.1.is_shifted())
        .count();
    if shifted == 0 || shifted == feature.columns.len() {
        return Vec::new();
    }
    let codes: Vec<f64> = of_rows.map(|class| class as f64).collect();
    vec![Encoder::nominal(&[(classes.count - 1) as f64]).encode(&codes)]
}

/// Turn the linear stage's predictions into inputs.
fn hinted(hints: &[Scale], linear: &[&[f64]]) -> Vec<Input> {
    let pairs = hints.iter().zip(linear);
    pairs
        .map(|(scale, values)| Input::of_scores(&scale.scores(values)))
        .collect()
}

/// Give each row a number that stands for all that a draw copies. For one column, it rises with the
/// value.
fn patterns(table: &Table, feature: &Feature, atoms: &[f64]) -> Numbered {
    let mut patterns = vec![0; table.rows()];
    for (index, &(column, way)) in feature.columns.iter().enumerate() {
        for (pattern, &value) in patterns.iter_mut().zip(&*table.columns[column]) {
            let word = if way.is_shifted() & is_free(value, atoms) {
                0
            } else {
                word(value)
            };
            *pattern = if index == 0 {
                word
            } else {
                mix(*pattern) ^ word
            };
        }
    }
    Numbered::new(patterns.into_iter())
}

fn shift_of(
    number: &Number,
    rows: Rows,
    values: &[f64],
    linear: &[f64],
    atoms: &[f64],
) -> (Shift, Located) {
    let free = |&value: &f64| {
        if is_free(value, atoms) {
            value
        } else {
            f64::NAN
        }
    };
    let free: Vec<f64> = values.iter().map(free).collect();
    let bounds = bounds_of(&free);
    let located = number.locate(rows, linear, bounds);
    let (location, spread) = (located.location.clone(), located.spread());
    let scores = number
        .scale
        .scores(&free)
        .into_iter()
        .zip(location.iter().zip(&spread));
    let residuals = scores
        .map(|(score, (location, spread))| (score - location) / spread)
        .collect();
    let shift = Shift {
        scale: number.scale.clone(),
        location,
        spread,
        residuals,
        bounds,
    };
    (shift, located)
}
