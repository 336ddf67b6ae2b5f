//! A validated ensemble, in one form for every library.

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
    /// For a categorical split, its place in `code_sets`. For a leaf, its first output.
    detail: u32,
    flags: u8,
}

impl Node {
    pub fn is_leaf(&self) -> bool {
        self.flags & LEAF != 0
    }

    pub fn first_output(&self) -> usize {
        self.detail as usize
    }
}

/// The values that go left at a categorical split.
struct CodeSet {
    /// Its range of `Forest::categories`.
    members: Range<usize>,
    /// Those from 0 to 255 again, which need no search.
    small: ByteSet,
}

/// As many draws as fill a vector register.
pub(super) type Four = [f64; 4];

/// The four lowest of `bits`, each spread over a word.
#[inline(always)]
pub(super) fn bits_of(bits: u64) -> [u64; 4] {
    std::array::from_fn(|lane| u64::from(bits & (1 << lane) != 0).wrapping_neg())
}

pub struct Forest {
    pub(super) nodes: Vec<Node>,
    pub(super) roots: Vec<usize>,
    pub(super) columns: usize,
    pub outputs: usize,
    categories: Vec<f64>,
    code_sets: Vec<CodeSet>,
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
            roots: Vec::new(),
            columns,
            outputs,
            categories: layout.categories.to_vec(),
            code_sets: Vec::new(),
            leaf_values: Vec::with_capacity(layout.leaf_values.len()),
            leaf_width,
        };
        let mut seen = vec![false; count];
        for (&root, first) in layout.roots.iter().zip(firsts) {
            forest.roots.push(forest.nodes.len());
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
                    detail: if column < 0 {
                        first
                    } else {
                        forest.code_sets.len()
                    } as u32,
                    flags: if column < 0 {
                        LEAF
                    } else {
                        layout.flags[source] & !LEAF
                    },
                });
                if layout.flags[source] & CATEGORICAL != 0 {
                    let members = layout.categories[ranges[source].clone()].iter();
                    let small = members.filter(|&&member| f64::from(member as u8) == member);
                    forest.code_sets.push(CodeSet {
                        members: ranges[source].clone(),
                        small: byte_set(small.map(|&member| member as usize)),
                    });
                }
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
    pub(super) fn goes_left(&self, node: &Node, value: f64) -> bool {
        let missing_left = node.flags & MISSING_LEFT != 0;
        if node.flags & (ZERO_MISSING | CATEGORICAL) == 0 {
            (value <= node.threshold) | (missing_left & value.is_nan())
        } else if value.is_nan() || (node.flags & ZERO_MISSING != 0 && value == 0.0) {
            missing_left
        } else if node.flags & CATEGORICAL == 0 {
            value <= node.threshold
        } else if let Some(code) = small_code(value) {
            holds(&self.code_sets[node.detail as usize].small, code)
        } else {
            let members = &self.categories[self.code_sets[node.detail as usize].members.clone()];
            members.get(members.partition_point(|&member| member < value)) == Some(&value)
        }
    }

    /// Which of at most 64 `values` go left, as bits.
    #[inline(always)]
    pub(super) fn lefts(&self, node: &Node, values: &[Four]) -> u64 {
        match node.flags {
            0 => marked(values, |value| value <= node.threshold),
            MISSING_LEFT => !marked(values, |value| value > node.threshold),
            _ => {
                let mut bits = 0;
                for &value in values.as_flattened().iter().rev() {
                    bits = 2 * bits + u64::from(self.goes_left(node, value));
                }
                bits
            }
        }
    }

    #[inline(always)]
    pub(super) fn leaf(&self, place: usize) -> &[f64] {
        &self.leaf_values[place * self.leaf_width..][..self.leaf_width]
    }
}

#[inline(always)]
fn small_code(value: f64) -> Option<u8> {
    // Adding 2^52 leaves a whole number in the lowest bits, and is faster than a checked cast.
    let code = (value + 4_503_599_627_370_496.0).to_bits() as u8;
    (f64::from(code) == value).then_some(code)
}

#[inline(always)]
fn marked(values: &[Four], is_marked: impl Fn(f64) -> bool) -> u64 {
    let mut lanes = [0; 4];
    for four in values.iter().rev() {
        lanes =
            std::array::from_fn(|lane| lanes[lane] << 4 | u64::from(is_marked(four[lane])) << lane);
    }
    (lanes[0] | lanes[2]) | (lanes[1] | lanes[3])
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
