//! A validated ensemble, in one form for every library.

use std::hint::select_unpredictable;
use std::ops::Range;

use crate::bytes::{ByteSet, byte_set, holds};
use crate::error::{Result, positions, require, segments};

/// Flat arrays over all nodes. A negative `column` marks a leaf.
pub struct Layout<'a> {
    pub roots: &'a [i64],
    /// For each tree, the first output that its leaves add to.
    pub tree_outputs: &'a [i64],
    pub column: &'a [i64],
    pub threshold: &'a [f64],
    pub left: &'a [i64],
    pub right: &'a [i64],
    /// Bits: missing values go left (1), zero counts as missing (2), the split is categorical (4).
    pub flags: &'a [u8],
    /// For each node, its range of `categories`: the sorted values that go left.
    pub category_offsets: &'a [i64],
    pub categories: &'a [f64],
    /// Nodes by leaf width.
    pub leaf_values: &'a [f64],
}

const MISSING_LEFT: u8 = 1;
const ZERO_MISSING: u8 = 2;
const CATEGORICAL: u8 = 4;
const LEAF: u8 = 128;

/// Nodes are stored in preorder: the left child is the next node, and a subtree is a range.
#[derive(Clone, Copy)]
pub(super) struct Node {
    threshold: f64,
    pub column: u32,
    pub right: u32,
    /// One past the last node of this subtree.
    pub end: u32,
    /// For a categorical split, its place in `small_codes`.
    code_set: u32,
    flags: u8,
}

impl Node {
    pub fn is_leaf(&self) -> bool {
        self.flags & LEAF != 0
    }
}

pub struct Forest {
    pub(super) nodes: Vec<Node>,
    /// For each tree, its root and its first output.
    pub(super) trees: Vec<(usize, usize)>,
    pub(super) columns: usize,
    pub outputs: usize,
    category_ranges: Vec<Range<usize>>,
    categories: Vec<f64>,
    /// The categories from 0 to 255 again, as sets that need no search.
    small_codes: Vec<ByteSet>,
    leaf_values: Vec<f64>,
    leaf_width: usize,
}

impl Forest {
    pub fn new(layout: &Layout, columns: usize, outputs: usize) -> Result<Self> {
        let count = layout.column.len();
        let leaf_width = layout.leaf_values.len() / count;
        require(
            count.max(columns) < u32::MAX as usize,
            "too many nodes or columns",
        )?;
        require(leaf_width <= outputs, "leaves are wider than the outputs")?;
        let ranges = segments(
            "category_offsets",
            layout.category_offsets,
            layout.categories.len(),
        )?;
        let firsts = positions(
            "tree_outputs",
            layout.tree_outputs,
            outputs - leaf_width + 1,
        )?;
        let mut forest = Self {
            nodes: Vec::with_capacity(count),
            trees: Vec::new(),
            columns,
            outputs,
            category_ranges: Vec::with_capacity(count),
            categories: layout.categories.to_vec(),
            small_codes: Vec::new(),
            leaf_values: Vec::with_capacity(layout.leaf_values.len()),
            leaf_width,
        };
        let mut seen = vec![false; count];
        for (&root, first) in layout.roots.iter().zip(firsts) {
            forest.trees.push((forest.nodes.len(), first));
            let mut pending: Vec<(i64, Option<usize>)> = vec![(root, None)];
            while let Some((index, right_child_of)) = pending.pop() {
                require(
                    (0..count as i64).contains(&index),
                    "a node index is out of range",
                )?;
                let (source, place) = (index as usize, forest.nodes.len());
                require(
                    !seen[source],
                    "a node is reached twice: the trees hold a cycle or share a node",
                )?;
                seen[source] = true;
                if let Some(parent) = right_child_of {
                    forest.nodes[parent].right = place as u32;
                }
                let column = layout.column[source];
                require(column < columns as i64, "a split's column is out of range")?;
                if column >= 0 {
                    pending.extend([
                        (layout.right[source], Some(place)),
                        (layout.left[source], None),
                    ]);
                }
                forest.nodes.push(Node {
                    threshold: layout.threshold[source],
                    column: column.max(0) as u32,
                    right: 0,
                    end: place as u32 + 1,
                    code_set: forest.small_codes.len() as u32,
                    flags: if column < 0 {
                        LEAF
                    } else {
                        layout.flags[source] & !LEAF
                    },
                });
                if layout.flags[source] & CATEGORICAL != 0 {
                    let members = layout.categories[ranges[source].clone()].iter();
                    let small = members.filter(|&&member| f64::from(member as u8) == member);
                    forest
                        .small_codes
                        .push(byte_set(small.map(|&member| member as usize)));
                }
                forest.category_ranges.push(ranges[source].clone());
                forest
                    .leaf_values
                    .extend(&layout.leaf_values[source * leaf_width..][..leaf_width]);
            }
        }
        for place in (0..forest.nodes.len()).rev() {
            if !forest.nodes[place].is_leaf() {
                forest.nodes[place].end = forest.nodes[forest.nodes[place].right as usize].end;
            }
        }
        Ok(forest)
    }

    #[inline(always)]
    pub(super) fn goes_left(&self, place: usize, value: f64) -> bool {
        let node = &self.nodes[place];
        let missing_left = node.flags & MISSING_LEFT != 0;
        if node.flags & (ZERO_MISSING | CATEGORICAL) == 0 {
            (value <= node.threshold) | (missing_left & value.is_nan())
        } else if value.is_nan() || (node.flags & ZERO_MISSING != 0 && value == 0.0) {
            missing_left
        } else if node.flags & CATEGORICAL == 0 {
            value <= node.threshold
        } else if f64::from(value as u8) == value {
            holds(&self.small_codes[node.code_set as usize], value as u8)
        } else {
            let members = &self.categories[self.category_ranges[place].clone()];
            members.get(members.partition_point(|&member| member < value)) == Some(&value)
        }
    }

    /// Which of at most 64 `values` go left, as bits.
    #[inline(always)]
    pub(super) fn lefts(&self, place: usize, values: &[f64]) -> u64 {
        let (node, each) = (&self.nodes[place], values.iter().rev());
        match node.flags {
            0 => each.fold(0, |bits, &value| {
                2 * bits + u64::from(value <= node.threshold)
            }),
            MISSING_LEFT => each.fold(0, |bits, &value| {
                2 * bits + 1 - u64::from(value > node.threshold)
            }),
            _ => each.fold(0, |bits, &value| {
                2 * bits + u64::from(self.goes_left(place, value))
            }),
        }
    }

    #[inline(always)]
    pub(super) fn child(&self, place: usize, value: f64) -> usize {
        select_unpredictable(
            self.goes_left(place, value),
            place + 1,
            self.nodes[place].right as usize,
        )
    }

    pub(super) fn leaf(&self, place: usize) -> &[f64] {
        &self.leaf_values[place * self.leaf_width..][..self.leaf_width]
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// x0 <= 0 ? 1 : (x1 <= 0 ? 10 : 100), unless `right` rewires it.
    pub fn small_tree(right: [i64; 5]) -> Result<Forest> {
        let layout = Layout {
            roots: &[0],
            tree_outputs: &[0],
            column: &[0, -1, 1, -1, -1],
            threshold: &[0.0; 5],
            left: &[1, 0, 3, 0, 0],
            right: &right,
            flags: &[0; 5],
            category_offsets: &[0; 6],
            categories: &[],
            leaf_values: &[0.0, 1.0, 0.0, 10.0, 100.0],
        };
        Forest::new(&layout, 2, 1)
    }

    #[test]
    fn cycles_and_stray_indices_are_refused() {
        assert!(small_tree([2, 0, 4, 0, 0]).is_ok());
        assert!(small_tree([2, 0, 0, 0, 0]).is_err());
        assert!(small_tree([2, 0, 5, 0, 0]).is_err());
    }
}
