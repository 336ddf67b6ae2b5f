//! Small trees, whose every split is tested on many rows at once.
//!
//! Values become bytes, and a subtree becomes the number of the leaf at which each row would end.
//! A split picks that from its two sides, so a draw repeats only the splits from those on its
//! columns up to the root. The cost grows with the size of a tree, and not with its depth alone.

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

/// A byte for each row of a run.
type Bytes = [[u8; 64]; RUN / 64];
type Sums = [[f64; 64]; RUN / 64];
const ZEROS: Bytes = [[0; 64]; RUN / 64];

/// A node's leaves are in a *slot*. First come those of the leaves themselves, then those of the
/// splits, and then those of the splits under a draw.
const SPLITS: usize = MAX_LEAVES;
const DRAWN: usize = 2 * MAX_LEAVES;

#[derive(Clone, Copy)]
struct Split {
    column: u32,
    test: Test,
    /// The slots of its left and right sides, and its own.
    sides: [u8; 2],
    slot: u8,
}

struct Tree {
    /// Each comes after those below it.
    splits: Vec<Split>,
    /// Outputs by leaves.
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
                slots.push(leaves.len() as u8);
                leaves.push(place);
                continue;
            }
            let sides = [(); 2].map(|()| slots.pop().expect("a split has two sides"));
            let slot = (SPLITS + splits.len()) as u8;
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
        self.splits
            .last()
            .map_or(0, |split| usize::from(split.slot))
    }

    /// List the splits that draws of `columns` can change, each with the index of any that it reads.
    fn redrawn(&self, columns: &[(u32, usize)]) -> Vec<(Split, Option<usize>)> {
        let (mut found, mut slots) = (Vec::new(), std::array::from_fn::<u8, DRAWN, _>(|k| k as u8));
        for &split in &self.splits {
            let own = columns.binary_search_by_key(&split.column, |pair| pair.0);
            let sides = split.sides.map(|side| slots[usize::from(side)]);
            if own.is_ok() || sides != split.sides {
                let slot = (DRAWN + found.len()) as u8;
                slots[usize::from(split.slot)] = slot;
                found.push((
                    Split {
                        sides,
                        slot,
                        ..split
                    },
                    own.ok(),
                ));
            }
        }
        found
    }
}

pub struct SmallTrees {
    trees: Vec<Tree>,
    coding: Coding,
    outputs: usize,
    /// Columns by runs.
    codes: Vec<Vec<Bytes>>,
    /// For each column, the trees that read it.
    readers: Vec<Vec<usize>>,
}

impl SmallTrees {
    /// Gives None if some tree is too large, or a column cannot be coded in a byte.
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
            in_runs(coding.codes(column, values.on(0..rows, &mut Vec::new())))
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
            let (mut slots, mut sums) = (new_slots(), vec![[0.0; RUN]; self.outputs]);
            for tree in &self.trees {
                let leaves = route(self, tree, run, &mut slots);
                for (sums, values) in sums[tree.first_output..].iter_mut().zip(&tree.values) {
                    for (sum, &leaf) in sums.iter_mut().zip(leaves.as_flattened()) {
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

type Redrawn = Vec<(Split, Option<usize>)>;

/// The trees that read one feature.
pub struct Feature<'a> {
    ensemble: &'a SmallTrees,
    columns: Vec<(u32, usize)>,
    trees: Vec<(&'a Tree, Redrawn)>,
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
        let (mut slots, mut leaves) = (new_slots(), vec![ZEROS; count]);
        let mut sums: Vec<Sums> = vec![[[0.0; 64]; RUN / 64]; outputs * count];
        for (run, base) in base.chunks(RUN * outputs).enumerate() {
            for (place, sums) in sums.iter_mut().enumerate() {
                let own = base[place / count..].iter().step_by(outputs);
                (sums.as_flattened_mut().iter_mut().zip(own)).for_each(|(sum, base)| *sum = *base);
            }
            for (tree, redrawn) in &self.trees {
                let runs = [rows.start / RUN + run, run];
                let homes = route(self.ensemble, tree, runs[0], &mut slots);
                reroute(
                    self.ensemble,
                    redrawn,
                    &codes,
                    runs,
                    &mut slots,
                    &mut leaves,
                );
                let by_output = sums[tree.first_output * count..].chunks_mut(count);
                for (sums, values) in by_output.zip(&tree.values) {
                    add_changes(
                        values,
                        &homes,
                        leaves.as_flattened(),
                        sums.as_flattened_mut(),
                    );
                }
            }
            for (place, sums) in sums.iter().enumerate() {
                let out = &mut outs[place % count][run * RUN * outputs + place / count..];
                let cells = out.iter_mut().step_by(outputs);
                cells
                    .zip(sums.as_flattened())
                    .for_each(|(cell, sum)| *cell = *sum);
            }
        }
    }
}

fn in_runs(mut codes: Vec<u8>) -> Vec<Bytes> {
    codes.resize(codes.len().next_multiple_of(RUN), 0);
    bytemuck::cast_slice(&codes).to_vec()
}

/// A vector register is read fastest from within one line of the cache.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Slot(Bytes);

fn new_slots() -> Vec<Slot> {
    let slot = |leaf: usize| Slot([[leaf as u8; 64]; RUN / 64]);
    (0..DRAWN + MAX_LEAVES).map(slot).collect()
}

/// Fill the slots of a tree's splits on one run of rows, and give the rows' leaves.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn route(ensemble: &SmallTrees, tree: &Tree, run: usize, slots: &mut [Slot]) -> Bytes {
    for split in &tree.splits {
        let codes = &ensemble.codes[split.column as usize][run];
        pick(&ensemble.coding, split, codes, slots);
    }
    slots[tree.root()].0
}

/// Find the `leaves` under each draw, after `route`. The `codes` are columns by draws by runs, and
/// `runs` are the places of the rows in the table and in those.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn reroute(
    ensemble: &SmallTrees,
    redrawn: &Redrawn,
    codes: &[Vec<Vec<Bytes>>],
    runs: [usize; 2],
    slots: &mut [Slot],
    leaves: &mut [Bytes],
) {
    for (draw, leaves) in leaves.iter_mut().enumerate() {
        for (split, drawn) in redrawn {
            let codes = match *drawn {
                Some(column) => &codes[column][draw][runs[1]],
                None => &ensemble.codes[split.column as usize][runs[0]],
            };
            pick(&ensemble.coding, split, codes, slots);
        }
        *leaves = slots[DRAWN + redrawn.len() - 1].0;
    }
}

/// Give each row the leaf of the side to which its code sends it.
#[inline(always)]
fn pick(coding: &Coding, split: &Split, codes: &Bytes, slots: &mut [Slot]) {
    let mut marks;
    let (codes, first, count) = match split.test {
        Test::Range { first, count } => (codes, first, count),
        Test::Table(place) => {
            marks = ZEROS;
            translate(coding.table(place), codes, &mut marks);
            (&marks, 1, 1)
        }
    };
    let (earlier, own) = slots.split_at_mut(usize::from(split.slot));
    let [left, right] = split.sides;
    let [left, right] = [
        &earlier[usize::from(left)].0,
        &earlier[usize::from(right)].0,
    ];
    choose(codes, first, count, left, right, &mut own[0].0);
}

#[inline(always)]
fn choose(codes: &Bytes, first: u8, count: u8, left: &Bytes, right: &Bytes, out: &mut Bytes) {
    let sides = left.as_flattened().iter().zip(right.as_flattened());
    let cells = out.as_flattened_mut().iter_mut().zip(codes.as_flattened());
    for ((out, code), (&left, &right)) in cells.zip(sides) {
        // With an `if`, the compiler would choose between two addresses, a byte at a time.
        let mask = u8::from(code.wrapping_sub(first) < count).wrapping_neg();
        *out = left & mask | right & !mask;
    }
}

/// Look each of the `bytes` up in a `table`.
fn translate(table: &[u8; 256], bytes: &Bytes, out: &mut Bytes) {
    prefer_avx512!(translate(table, bytes, out));
    for (out, &byte) in out.as_flattened_mut().iter_mut().zip(bytes.as_flattened()) {
        *out = table[usize::from(byte)];
    }
}

/// Add the value of each `new` leaf, less that of the `old` one. The old are repeated for each draw.
fn add_changes(values: &[f64], old: &[[u8; 64]], new: &[[u8; 64]], sums: &mut [[f64; 64]]) {
    prefer_avx512!(add_changes(values, old, new, sums));
    let mut table = [0.0; 256];
    table[..values.len()].copy_from_slice(values);
    for ((sums, new), old) in sums.iter_mut().zip(new).zip(old.iter().cycle()) {
        if new != old {
            for (sum, (&new, &old)) in sums.iter_mut().zip(new.iter().zip(old)) {
                *sum += table[usize::from(new)] - table[usize::from(old)];
            }
        }
    }
}
