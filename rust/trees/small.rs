//! Small trees, whose every split is tested on many rows at once.
//!
//! Values become bytes, and a subtree becomes the number of the leaf at which each row would end.
//! A split picks that from its two sides, so a draw repeats only the splits from those on its
//! columns up to the root. The cost grows with the size of a tree, and not with its depth alone.

use bytemuck::{Pod, Zeroable, cast_slice};
use multiversion::multiversion;

use super::coding::{Coding, Test};
use super::{Forest, Job};
use crate::linear::Replaced;
use crate::parallel::Executor;
use crate::vectors::Vector;

/// In larger trees it is faster to follow each row's own path.
const MAX_LEAVES: usize = 64;
/// The rows that are tested together.
const RUN: usize = 256;
/// The draws of one job, whose sums on a run stay in the first cache.
pub const DRAWS: usize = 12;
/// The rows of one job.
pub const ROWS: usize = 4 * RUN;

/// A byte for each row of a run. A vector register is read fastest from one line of the cache.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Bytes([u8; RUN]);

/// A *slot* holds the leaf at which each row would end, if it began at some node. The slots of the
/// leaves come first, and are constant. Those of the splits begin at `SPLITS`. From `DRAWN` on is a
/// stack for the splits under draws, with `DRAWS` slots in each entry.
const SPLITS: usize = MAX_LEAVES;
const DRAWN: usize = 2 * MAX_LEAVES;

#[derive(Clone, Copy)]
struct Split {
    column: u32,
    test: Test,
    /// The slots of its left and right sides, and its own.
    sides: [usize; 2],
    slot: usize,
}

struct Tree {
    /// Each comes after those below it.
    splits: Vec<Split>,
    /// For each output, the value of each leaf.
    values: Vec<Vec<f64>>,
    first_output: usize,
}

impl Tree {
    fn new(forest: &Forest, root: usize, coding: &mut Coding) -> Self {
        let nodes = root..forest.nodes[root].end as usize;
        let (mut splits, mut leaves, mut slots) = (Vec::new(), Vec::new(), Vec::new());
        // In reversed preorder, a split finds its left side on top of its right.
        for (place, node) in nodes.rev().map(|place| (place, &forest.nodes[place])) {
            if node.is_leaf() {
                slots.push(leaves.len());
                leaves.push(place);
                continue;
            }
            let sides = [(); 2].map(|()| slots.pop().expect("a split has two sides"));
            let slot = SPLITS + splits.len();
            slots.push(slot);
            splits.push(Split {
                column: node.column,
                test: coding.test(forest, node),
                sides,
                slot,
            });
        }
        let values = |output| {
            leaves
                .iter()
                .map(|&leaf| forest.leaf(leaf)[output])
                .collect()
        };
        Self {
            values: (0..forest.leaf(root).len()).map(values).collect(),
            first_output: forest.nodes[leaves[0]].first_output(),
            splits,
        }
    }

    fn root(&self) -> usize {
        self.splits.last().map_or(0, |split| split.slot)
    }

    /// List the splits that draws of `columns` can change. The last leaves its result at `DRAWN`.
    fn redrawn(&self, columns: &[(u32, usize)]) -> Vec<Redrawn> {
        let (mut found, mut top) = (Vec::new(), DRAWN);
        let mut slots: [usize; DRAWN] = std::array::from_fn(|slot| slot);
        for split in &self.splits {
            let drawn = columns
                .binary_search_by_key(&split.column, |pair| pair.0)
                .ok();
            let sides = split.sides.map(|side| slots[side]);
            let changed = sides.iter().filter(|&&side| side >= DRAWN).count();
            if drawn.is_some() || changed > 0 {
                let slot = top - changed * DRAWS;
                (slots[split.slot], top) = (slot, slot + DRAWS);
                let split = Split {
                    sides,
                    slot,
                    ..*split
                };
                found.push(Redrawn { split, drawn });
            }
        }
        found
    }
}

struct Redrawn {
    split: Split,
    /// Which of the feature's columns it reads, if any.
    drawn: Option<usize>,
}

pub struct SmallTrees {
    trees: Vec<Tree>,
    coding: Coding,
    outputs: usize,
    /// For each column, its codes on each run of rows.
    codes: Vec<Vec<Bytes>>,
    /// For each column, the trees that read it.
    readers: Vec<Vec<usize>>,
}

impl SmallTrees {
    /// Gives None if some tree is too large, if a column cannot be coded in a byte, or if the table
    /// is large and sparse.
    pub fn new(
        executor: &Executor,
        forest: &Forest,
        columns: &[Vector<f64>],
        rows: usize,
    ) -> Option<Self> {
        let is_small = |&root: &usize| forest.nodes[root].end as usize - root < 2 * MAX_LEAVES;
        // The codes of a long sparse table would be far larger than the table.
        let stored: usize = columns.iter().map(Vector::stored).sum();
        let is_compact = columns.len() * rows <= 16 * stored + (1 << 26);
        if !(forest.roots.iter().all(is_small) && is_compact) {
            return None;
        }
        let mut coding = Coding::new(forest)?;
        let trees = Vec::from_iter(
            forest
                .roots
                .iter()
                .map(|&root| Tree::new(forest, root, &mut coding)),
        );
        let mut readers = vec![Vec::new(); columns.len()];
        for (number, tree) in trees.iter().enumerate() {
            (tree.splits.iter()).for_each(|split| readers[split.column as usize].push(number));
        }
        let codes = executor.map(columns.iter().enumerate(), |(column, values)| {
            in_runs(coding.codes(column, &values.whole(rows)))
        });
        Some(Self {
            trees,
            coding,
            outputs: forest.outputs,
            codes,
            readers,
        })
    }

    /// The sum of each row's leaves, rows by outputs.
    pub fn scores(&self, executor: &Executor, out: &mut [f64]) {
        let jobs = out.chunks_mut(RUN * self.outputs).enumerate();
        executor.each(jobs, |(run, out)| {
            let (mut slots, mut sums) = (new_slots(DRAWN), vec![[0.0; RUN]; self.outputs]);
            for tree in &self.trees {
                route(self, tree, run, &mut slots);
                for (sums, values) in sums[tree.first_output..].iter_mut().zip(&tree.values) {
                    for (sum, &leaf) in sums.iter_mut().zip(&slots[tree.root()].0) {
                        *sum += values[usize::from(leaf)];
                    }
                }
            }
            for (row, out) in out.chunks_mut(self.outputs).enumerate() {
                out.iter_mut()
                    .zip(&sums)
                    .for_each(|(out, sums)| *out = sums[row]);
            }
        });
    }

    /// Set all the bits of each row whose code goes left at `split`.
    #[inline(always)]
    fn lefts(&self, split: &Split, codes: &Bytes) -> Bytes {
        let mut found;
        let (codes, first, count) = match split.test {
            Test::Range { first, count } => (codes, first, count),
            Test::Table(place) => {
                found = Bytes::zeroed();
                translate(self.coding.table(place), &codes.0, &mut found.0);
                (&found, 1, 1)
            }
        };
        let mut lefts = *codes;
        for code in &mut lefts.0 {
            *code = u8::from(code.wrapping_sub(first) < count).wrapping_neg();
        }
        lefts
    }

    /// Prepare for draws of some `columns`, which rise, each with its place among the drawn ones.
    pub fn feature(&self, columns: Vec<(u32, usize)>) -> Feature<'_> {
        let readers = columns
            .iter()
            .flat_map(|pair| &self.readers[pair.0 as usize]);
        let mut trees: Vec<usize> = readers.copied().collect();
        trees.sort_unstable();
        trees.dedup();
        let trees = trees.into_iter().map(|tree| &self.trees[tree]);
        Feature {
            ensemble: self,
            trees: trees.map(|tree| (tree, tree.redrawn(&columns))).collect(),
            columns,
        }
    }
}

/// The trees that read one feature.
pub struct Feature<'a> {
    ensemble: &'a SmallTrees,
    columns: Vec<(u32, usize)>,
    trees: Vec<(&'a Tree, Vec<Redrawn>)>,
}

impl Feature<'_> {
    /// Write the job's base plus the change of leaves.
    pub(super) fn score(&self, block: &Replaced, job: Job) {
        let Job {
            rows,
            base,
            first,
            mut outs,
            ..
        } = job;
        let (outputs, count) = (self.ensemble.outputs, outs.len());
        let coded = |&(column, drawn): &(u32, usize)| {
            let values = |draw| &block.draw(drawn, first + draw)[rows.clone()];
            let codes = |draw| in_runs(self.ensemble.coding.codes(column as usize, values(draw)));
            (0..count).map(codes).collect()
        };
        let codes: Vec<Vec<Vec<Bytes>>> = self.columns.iter().map(coded).collect();
        let splits = self.trees.iter().flat_map(|pair| &pair.1);
        let mut slots = new_slots(splits.fold(DRAWN, |top, one| top.max(one.split.slot)) + DRAWS);
        let mut sums = vec![[0.0; RUN]; outputs * count];
        for (run, base) in base.chunks(RUN * outputs).enumerate() {
            for (place, sums) in sums.iter_mut().enumerate() {
                copy_spaced(&base[place / count..], outputs, sums, 1);
            }
            for (tree, redrawn) in &self.trees {
                let table_run = rows.start / RUN + run;
                route(self.ensemble, tree, table_run, &mut slots);
                reroute(self.ensemble, redrawn, &codes, table_run, run, &mut slots);
                let (old_leaves, leaves) = (&slots[tree.root()], &slots[DRAWN..][..count]);
                let by_output = sums[tree.first_output * count..].chunks_mut(count);
                for (sums, values) in by_output.zip(&tree.values) {
                    add_changes(
                        values,
                        &old_leaves.0,
                        cast_slice(leaves),
                        sums.as_flattened_mut(),
                    );
                }
            }
            for (place, sums) in sums.iter().enumerate() {
                let out = &mut outs[place % count][run * RUN * outputs + place / count..];
                copy_spaced(sums, 1, out, outputs);
            }
        }
    }
}

/// Copy every so many values to every so many places, until either run out.
fn copy_spaced(from: &[f64], step: usize, to: &mut [f64], stride: usize) {
    if step * stride == 1 {
        return to.iter_mut().zip(from).for_each(|(to, from)| *to = *from);
    }
    let pairs = to.iter_mut().step_by(stride).zip(from.iter().step_by(step));
    pairs.for_each(|(to, from)| *to = *from);
}

fn in_runs(mut codes: Vec<u8>) -> Vec<Bytes> {
    codes.resize(codes.len().next_multiple_of(RUN), 0);
    codes.as_chunks().0.iter().copied().map(Bytes).collect()
}

fn new_slots(count: usize) -> Vec<Bytes> {
    (0..count).map(|leaf| Bytes([leaf as u8; RUN])).collect()
}

/// Fill the slots of a tree's splits on one run of rows.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn route(ensemble: &SmallTrees, tree: &Tree, run: usize, slots: &mut [Bytes]) {
    for split in &tree.splits {
        let lefts = ensemble.lefts(split, &ensemble.codes[split.column as usize][run]);
        slots[split.slot] = pick(&lefts, &slots[split.sides[0]], &slots[split.sides[1]]);
    }
}

/// Find the leaves under each draw, after `route`. The `codes` are those of the job's draws, as
/// columns by draws by runs.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn reroute(
    ensemble: &SmallTrees,
    redrawn: &[Redrawn],
    codes: &[Vec<Vec<Bytes>>],
    table_run: usize,
    job_run: usize,
    slots: &mut [Bytes],
) {
    for Redrawn { split, drawn } in redrawn {
        let [left, right] = split.sides;
        let at = |side: usize, draw: usize| side + draw * usize::from(side >= DRAWN);
        if let Some(column) = *drawn {
            for (draw, codes) in codes[column].iter().enumerate() {
                let lefts = ensemble.lefts(split, &codes[job_run]);
                slots[split.slot + draw] =
                    pick(&lefts, &slots[at(left, draw)], &slots[at(right, draw)]);
            }
        } else {
            let lefts = ensemble.lefts(split, &ensemble.codes[split.column as usize][table_run]);
            for draw in 0..codes[0].len() {
                slots[split.slot + draw] =
                    pick(&lefts, &slots[at(left, draw)], &slots[at(right, draw)]);
            }
        }
    }
}

/// Give each row the leaf of the side to which it goes.
#[inline(always)]
fn pick(lefts: &Bytes, left: &Bytes, right: &Bytes) -> Bytes {
    let mut leaves = *right;
    for row in 0..RUN {
        leaves.0[row] ^= (left.0[row] ^ right.0[row]) & lefts.0[row];
    }
    leaves
}

/// Look each of the `bytes` up in a `table`.
fn translate(table: &[u8; 256], bytes: &[u8; RUN], out: &mut [u8; RUN]) {
    prefer_avx512!(translate(table, bytes, out));
    for (out, &byte) in out.iter_mut().zip(bytes) {
        *out = table[usize::from(byte)];
    }
}

/// Add the value of each `new` leaf, less that of the `old` one. The old are repeated for each draw.
fn add_changes(values: &[f64], old: &[u8], new: &[u8], sums: &mut [f64]) {
    let (old, new, sums) = (
        old.as_chunks::<64>().0,
        new.as_chunks::<64>().0,
        sums.as_chunks_mut::<64>().0,
    );
    prefer_avx512!(add_changes(values, old, new, sums));
    // In a table of fixed length, no index needs a check.
    let mut table = [0.0; MAX_LEAVES];
    table[..values.len()].copy_from_slice(values);
    let value = |leaf: u8| table[usize::from(leaf) % MAX_LEAVES];
    for ((sums, new), old) in sums.iter_mut().zip(new).zip(old.iter().cycle()) {
        if new != old {
            for (sum, (&new, &old)) in sums.iter_mut().zip(new.iter().zip(old)) {
                *sum += value(new) - value(old);
            }
        }
    }
}
