//! A validated ensemble, in one form for every library.

use std::ops::Range;

use super::draws::{CODES, MISSING, code_of, marked};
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

/// A split or a leaf. Nodes are in preorder: the left child is the next node, and a subtree is a
/// range.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub threshold: f64,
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

    pub fn is_categorical(&self) -> bool {
        self.flags & CATEGORICAL != 0
    }

    pub fn has_zero_as_missing(&self) -> bool {
        self.flags & ZERO_MISSING != 0
    }
}

/// The values that go left at a categorical split.
struct CodeSet {
    /// Its range of `Forest::categories`.
    members: Range<usize>,
    /// By `code_of` a value, which needs no search.
    goes_left: [bool; CODES],
}

impl CodeSet {
    fn new(members: Range<usize>, categories: &[f64], flags: u8) -> Self {
        let mut goes_left = [false; CODES];
        for code in categories[members.clone()]
            .iter()
            .filter_map(|&member| code_of(member))
        {
            goes_left[usize::from(code)] = true;
        }
        goes_left[usize::from(MISSING)] = flags & MISSING_LEFT != 0;
        if flags & ZERO_MISSING != 0 {
            goes_left[0] = flags & MISSING_LEFT != 0;
        }
        Self { members, goes_left }
    }
}

pub struct Forest {
    pub(super) nodes: Vec<Node>,
    pub(super) roots: Vec<usize>,
    /// By column: whether some split takes it for a category.
    pub(super) is_categorical: Vec<bool>,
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
        require(
            !layout.categories.iter().any(|x| x.is_nan()),
            "a category is NaN",
        )?;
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
            is_categorical: vec![false; columns],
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
                    let is_numeric = layout.flags[source] & CATEGORICAL == 0;
                    require(
                        !(is_numeric && layout.threshold[source].is_nan()),
                        "a threshold is NaN",
                    )?;
                    forest.is_categorical[column as usize] |=
                        layout.flags[source] & CATEGORICAL != 0;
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
                    let (members, flags) = (ranges[source].clone(), layout.flags[source]);
                    forest
                        .code_sets
                        .push(CodeSet::new(members, layout.categories, flags));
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
        } else if !node.is_categorical() {
            if value.is_nan() || value == 0.0 {
                missing_left
            } else {
                value <= node.threshold
            }
        } else if let Some(code) = code_of(value) {
            self.codes_left(node)[usize::from(code)]
        } else {
            let members = self.members(node);
            members.get(members.partition_point(|&member| member < value)) == Some(&value)
        }
    }

    /// For a categorical split: the values that go left.
    pub(super) fn members(&self, node: &Node) -> &[f64] {
        &self.categories[self.code_sets[node.detail as usize].members.clone()]
    }

    /// For a categorical split: whether each code goes left.
    #[inline(always)]
    pub(super) fn codes_left(&self, node: &Node) -> &[bool; CODES] {
        &self.code_sets[node.detail as usize].goes_left
    }

    /// Which of at most 64 `values` go left, as bits.
    #[inline(always)]
    pub(super) fn lefts(&self, node: &Node, values: &[[f64; 4]]) -> u64 {
        match node.flags {
            0 => marked(values, |value| value <= node.threshold),
            MISSING_LEFT => !marked(values, |value| value > node.threshold),
            _ => marked(values, |value| self.goes_left(node, value)),
        }
    }

    #[inline(always)]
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
