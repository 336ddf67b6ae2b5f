//! Some draws of one feature on one run of rows, sent down the branches that they turn into.
//!
//! The draws that take a branch move a node at a time, as one list. So no step waits for the one
//! before it, and none is a jump that the processor must guess.

use std::ops::Range;

use multiversion::multiversion;

use super::Forest;
use super::arrivals::Arrivals;
use super::draws::Draws;
use crate::vectors::Vector;

/// Those draws of one row that travel together.
#[derive(Clone, Copy, Default)]
struct Bundle {
    /// A bit for each.
    draws: u64,
    row: u32,
    /// The leaf of the row as it is.
    home: u32,
}

pub(super) struct Rerouting<'a> {
    forest: &'a Forest,
    columns: &'a [Vector<'a, f64>],
    run: Range<usize>,
    /// The feature's columns in rising order, each with its index among the drawn columns.
    drawn_columns: &'a [(u32, usize)],
    /// The draws of a row, in fours.
    fours: usize,
    /// In the order of `drawn_columns`.
    drawn: Vec<Draws>,
    /// Outputs by rows by fours.
    scores: Vec<[f64; 4]>,
    /// For each row: the draws that differ from its own values, and those still on its path.
    changed: Vec<u64>,
    staying: Vec<u64>,
    /// A stack of lists, each with its node and its start.
    bundles: Vec<Bundle>,
    pending: Vec<(usize, usize)>,
    spare: Vec<Bundle>,
    scratch: Vec<f64>,
}

impl<'a> Rerouting<'a> {
    /// `base` is the run's rows by outputs, and `source` gives one of a drawn column's `count`
    /// draws.
    pub fn new(
        forest: &'a Forest,
        columns: &'a [Vector<'a, f64>],
        (run, base): (Range<usize>, &[f64]),
        (drawn_columns, count): (&'a [(u32, usize)], usize),
        source: impl Fn(usize, usize) -> &'a [f64],
    ) -> Self {
        let (rows, fours, mut scratch) = (run.len(), count.div_ceil(4), Vec::new());
        let (mut drawn, mut changed) = (Vec::new(), vec![0; rows]);
        for &(column, index) in drawn_columns {
            let own = columns[column as usize].on(run.clone(), &mut scratch);
            let draws = || (0..count).map(|draw| &source(index, draw)[run.clone()]);
            for (draw, values) in draws().enumerate() {
                for (bits, (new, old)) in changed.iter_mut().zip(values.iter().zip(own)) {
                    *bits |= u64::from(new.to_bits() != old.to_bits()) << draw;
                }
            }
            drawn.push(Draws::new(
                draws(),
                rows,
                forest.is_categorical[column as usize],
            ));
        }
        let mut scores = Vec::with_capacity(base.len() * fours);
        for output in 0..forest.outputs {
            for &score in base[output..].iter().step_by(forest.outputs) {
                scores.extend(std::iter::repeat_n([score; 4], fours));
            }
        }
        Self {
            forest,
            columns,
            run,
            drawn_columns,
            fours,
            drawn,
            scores,
            changed,
            staying: vec![0; rows],
            bundles: Vec::new(),
            pending: Vec::new(),
            spare: Vec::new(),
            scratch,
        }
    }

    /// The scores under one draw, rows by outputs.
    pub fn write(&self, draw: usize, out: &mut [f64]) {
        let by_output = self.scores.chunks(self.run.len() * self.fours);
        for (output, scores) in by_output.enumerate() {
            let cells = out[output..].iter_mut().step_by(self.forest.outputs);
            for (cell, scores) in cells.zip(scores.chunks_exact(self.fours)) {
                *cell = scores[draw / 4][draw % 4];
            }
        }
    }

    #[inline(always)]
    fn place_of(&self, column: u32) -> Option<usize> {
        self.drawn_columns
            .binary_search_by_key(&column, |pair| pair.0)
            .ok()
    }

    /// List the draws that leave their rows' path at `fork`, for rows that go to this side of it.
    #[inline(always)]
    fn leave(&mut self, arrivals: &Arrivals, fork: usize, is_top: bool, is_left: bool) {
        // A copy, so that the compiler knows that the loops below cannot change it.
        let node = self.forest.nodes[fork];
        let drawn = &self.drawn[self.place_of(node.column).unwrap_or_default()];
        let (side, other, flip) = match is_left {
            true => (fork as u32 + 1..node.right, node.right as usize, u64::MAX),
            false => (node.right..node.end, fork + 1, 0),
        };
        let mut end = 0;
        for (home, rows) in arrivals.below(side) {
            grow(&mut self.bundles, end + rows.len());
            for row in rows.iter().map(|&row| usize::from(row)) {
                let staying = if is_top { &self.changed } else { &self.staying }[row];
                let lefts = match staying {
                    0 => 0,
                    _ => drawn.lefts(self.forest, &node, row),
                };
                let draws = staying & (lefts ^ flip);
                self.staying[row] = staying & !draws;
                let (row, home) = (row as u32, home as u32);
                self.bundles[end] = Bundle { draws, row, home };
                end += usize::from(draws != 0);
            }
        }
        self.pending.extend((end > 0).then_some((other, 0)));
        self.descend(end);
    }

    /// Take the pending lists, of which the last ends at `end`, down to their leaves.
    #[inline(always)]
    fn descend(&mut self, mut end: usize) {
        let forest = self.forest;
        while let Some((place, start)) = self.pending.pop() {
            let node = forest.nodes[place];
            if node.is_leaf() {
                self.arrive(place, start..end);
                end = start;
                continue;
            }
            let drawn = self.place_of(node.column).map(|place| &self.drawn[place]);
            grow(&mut self.spare, end - start);
            let (list, spare) = (&mut self.bundles[start..end], &mut self.spare[..]);
            let [lefts, rights] = if let Some(drawn) = drawn {
                part(
                    list,
                    spare,
                    #[inline(always)]
                    |row| drawn.lefts(forest, &node, row),
                )
            } else {
                let own =
                    self.columns[node.column as usize].on(self.run.clone(), &mut self.scratch);
                part(
                    list,
                    spare,
                    #[inline(always)]
                    |row| u64::from(forest.goes_left(&node, own[row])).wrapping_neg(),
                )
            };
            end = start + rights + lefts;
            grow(&mut self.bundles, end);
            self.bundles[start + rights..end].copy_from_slice(&self.spare[..lefts]);
            self.pending
                .extend((rights > 0).then_some((node.right as usize, start)));
            self.pending
                .extend((lefts > 0).then_some((place + 1, start + rights)));
        }
    }

    #[inline(always)]
    fn arrive(&mut self, leaf: usize, list: Range<usize>) {
        let (forest, fours) = (self.forest, self.fours);
        let first = forest.nodes[leaf].first_output();
        let by_output = self.scores.chunks_mut(self.run.len() * fours).skip(first);
        for (output, (scores, new)) in by_output.zip(forest.leaf(leaf)).enumerate() {
            for bundle in &self.bundles[list.clone()] {
                let change = new - forest.leaf(bundle.home as usize)[output];
                let own = &mut scores[bundle.row as usize * fours..][..fours];
                for (four, scores) in own.iter_mut().enumerate() {
                    let masks = bits_of(bundle.draws >> (4 * four));
                    *scores = std::array::from_fn(|lane| {
                        scores[lane] + f64::from_bits(change.to_bits() & masks[lane])
                    });
                }
            }
        }
    }
}

/// Add the changes of leaf of the draws that leave their paths at `fork`, a split on one of the
/// feature's columns. Forks come in preorder, and one `is_top` if it lies below no other.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
pub(super) fn reroute(state: &mut Rerouting, arrivals: &Arrivals, fork: usize, is_top: bool) {
    for is_left in [true, false] {
        state.leave(arrivals, fork, is_top, is_left);
    }
}

/// Keep in `list` the draws that go right, and put the others into `spare`. Gives the length of
/// the left list, and of the right one.
#[inline(always)]
fn part(list: &mut [Bundle], spare: &mut [Bundle], lefts_of: impl Fn(usize) -> u64) -> [usize; 2] {
    let [mut lefts, mut rights] = [0; 2];
    for place in 0..list.len() {
        let bundle = list[place];
        let draws = bundle.draws & lefts_of(bundle.row as usize);
        spare[lefts] = Bundle { draws, ..bundle };
        lefts += usize::from(draws != 0);
        let draws = bundle.draws & !draws;
        list[rights] = Bundle { draws, ..bundle };
        rights += usize::from(draws != 0);
    }
    [lefts, rights]
}

/// Spread each of the four lowest `bits` over a word.
#[inline(always)]
fn bits_of(bits: u64) -> [u64; 4] {
    std::array::from_fn(|lane| u64::from(bits & (1 << lane) != 0).wrapping_neg())
}

#[inline(always)]
fn grow(bundles: &mut Vec<Bundle>, length: usize) {
    if bundles.len() < length {
        bundles.resize(2 * length, Bundle::default());
    }
}
