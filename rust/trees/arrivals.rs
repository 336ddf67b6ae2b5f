//! Where the rows of a run end up in one tree.

use std::ops::Range;

use super::Forest;
use crate::sorting::partition;
use crate::vectors::Vector;

/// The rows in the order of their leaves, so that those below any node are one range.
pub(super) struct Arrivals {
    rows: Vec<u16>,
    /// Each leaf that is reached, with the end of its range of `rows`.
    leaves: Vec<(u32, u32)>,
}

impl Arrivals {
    pub fn new(forest: &Forest, root: usize, columns: &[Vector<f64>], run: Range<usize>) -> Self {
        let mut rows: Vec<u16> = (0..run.len() as u16).collect();
        let (mut leaves, mut spare, mut scratch) = (Vec::new(), rows.clone(), Vec::new());
        let mut pending = vec![(root, 0..rows.len())];
        while let Some((place, range)) = pending.pop() {
            let node = forest.nodes[place];
            if node.is_leaf() {
                leaves.push((place as u32, range.end as u32));
                continue;
            }
            let values = columns[node.column as usize].on(run.clone(), &mut scratch);
            let cut = range.start
                + partition(&mut rows[range.clone()], &mut spare, |row| {
                    !forest.goes_left(&node, values[usize::from(row)])
                });
            let sides = [
                (node.right as usize, cut..range.end),
                (place + 1, range.start..cut),
            ];
            pending.extend(sides.into_iter().filter(|side| !side.1.is_empty()));
        }
        Self { rows, leaves }
    }

    /// The leaves among these nodes, each with its rows.
    pub fn below(&self, nodes: Range<u32>) -> impl Iterator<Item = (usize, &[u16])> {
        let [first, last] =
            [nodes.start, nodes.end].map(|node| self.leaves.partition_point(|leaf| leaf.0 < node));
        (first..last).map(|index| {
            let start = index
                .checked_sub(1)
                .map_or(0, |before| self.leaves[before].1);
            let (leaf, end) = self.leaves[index];
            (leaf as usize, &self.rows[start as usize..end as usize])
        })
    }
}
